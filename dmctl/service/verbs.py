"""The verbs that only a daemon has."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from annotated_types import Interval

from dmctl.control.verbs import Verbs
from dmctl.control.verbs.base import VerbGroup, verb

if TYPE_CHECKING:
    from dmctl.service.lease import Leases


@dataclass(frozen=True)
class Lease:
    lease: str
    """Send this with every write."""
    ttl_s: float


@dataclass(frozen=True)
class Description:
    protocol: int
    methods: dict[str, dict[str, Any]]
    """For each: `description`, `writes`, and the JSON Schemas `params` and `result`."""


@dataclass(frozen=True)
class Alive:
    uptime_s: float
    """A request sent longer ago than this went to an earlier daemon."""
    direct: str | None = None
    """For the Python client alone, which finds its direct line by it. Its form may change."""


@dataclass(frozen=True)
class Done:
    done: bool = True


class DaemonVerbs(VerbGroup):
    _leases: "Leases"
    _listening_since: float
    _direct_ticket: str | None = None

    @verb(pace="quick")
    def ping(self) -> Alive:
        """Do nothing, but show that the daemon answers, and renew the lease if one is sent."""
        return Alive(time.perf_counter() - self._listening_since, self._direct_ticket)

    @verb(writes=True, pace="quick")
    def acquire(self, ttl_s: Annotated[float, Interval(gt=0, le=86_400)] = 30.0) -> Lease:
        """Become the only writer, until `ttl_s` passes with no request that carries the lease."""
        return Lease(self._leases.grant(ttl_s), ttl_s)

    @verb(writes=True, pace="quick")
    def release(self) -> Done:
        """Give up the lease that this request carries."""
        self._leases.drop()
        return Done()

    @verb()
    def describe(self) -> Description:
        """JSON Schemas of all the methods."""
        from dmctl.service import protocol

        return Description(protocol.VERSION, protocol.schemas())

    @verb(writes=True, pace="urgent")
    def shutdown(self) -> Done:
        """Rest the mirrors, keeping their layers for the next start, and stop the daemon."""
        self.close()
        return Done()


class ServedVerbs(Verbs, DaemonVerbs):
    """Everything that can be asked over the protocol."""
