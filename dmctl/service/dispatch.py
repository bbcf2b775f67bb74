"""From a request to its reply: retries, the lease, and which thread does the work."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any

from dmctl.clock import Clock
from dmctl.control.bench import Bench
from dmctl.control.controller import Controller
from dmctl.control.verbs.base import Verb
from dmctl.errors import CancelledError, DmctlError, as_dmctl_error
from dmctl.service import protocol
from dmctl.service.journal import Journal
from dmctl.service.lease import Leases
from dmctl.service.retries import Pending, Retries
from dmctl.service.verbs import DaemonVerbs
from dmctl.service.workers import Lane, Workers

_log = logging.getLogger(__name__)


class ServedController(Controller, DaemonVerbs):
    """The object on which a daemon runs the verbs' bodies."""

    def __init__(self, bench: Bench, clock: Clock) -> None:
        super().__init__(bench, clock)
        self._leases = Leases(clock, bench.service.watchdog_s)


class Dispatcher:
    def __init__(
        self,
        controller: ServedController,
        workers: Workers,
        journal: Journal,
        events_address: str,
        send: Callable[[list[bytes], bytes], None],
    ) -> None:
        self._controller = controller
        self._rig = controller._rig
        self._leases = controller._leases
        self._workers = workers
        self._journal = journal
        self._events_address = events_address
        self._send = send
        self._retries = Retries()

    def receive(self, envelope: list[bytes], frame: bytes) -> None:
        """Reply now, or see to it that a reply follows."""
        request_id = b"null"
        try:
            message = protocol.decode(frame)
            request_id = protocol.identify(message)
            request = protocol.interpret(message)
            earlier = self._retries.earlier(request.retry) if request.retry else None
        except Exception as error:
            self._send(envelope, protocol.reply(request_id, _failed(error)))
            return
        if earlier is None:
            self._begin(request, frame, Pending([(envelope, request_id)], request.retry or ""))
        elif earlier.outcome is None:
            earlier.recipients = [*earlier.recipients[-7:], (envelope, request_id)]
        else:
            self._send(envelope, protocol.reply(request_id, earlier.outcome))

    def watch(self) -> None:
        """Rest the mirrors if the holder of the lease has gone silent."""
        if (holder := self._leases.silent_holder()) is not None:
            message = f"The watchdog rested the mirrors, because {holder} went silent."
            self._rig.events.emit("fault", message=message)
            self._rig.warnings[:] = [w for w in self._rig.warnings if "watchdog" not in w]
            self._rig.warnings.append(message)
            self._drop_waiting_writes()
            rest = functools.partial(self._run, protocol.VERBS["rest"], {})
            self._workers.submit("urgent", rest, lambda _: None)

    def _begin(self, request: protocol.Request, frame: bytes, pending: Pending) -> None:
        verb = request.verb
        client = request.client or f"connection {pending.recipients[0][0][0][:16].hex()}"
        flag = verb.writes
        writes = flag if isinstance(flag, bool) else request.params.get(flag) is True

        def finish(outcome: bytes) -> None:
            for envelope, request_id in pending.recipients:
                self._send(envelope, protocol.reply(request_id, outcome))
            if pending.token:
                self._retries.end(pending, outcome)
            if writes or verb.pace == "urgent":
                self._journal.log(client, frame, outcome)

        if pending.token:
            self._retries.begin(pending)
        try:
            self._leases.admit(request.lease, client, writes, verb.name == "acquire")
            arguments = verb.signature.check(request.params, tuple(protocol.COMMON))
            if verb.name in ("rest", "shutdown"):
                self._drop_waiting_writes()
            if (lane := self._lane(verb, writes)) is not None:
                self._workers.submit(lane, functools.partial(self._run, verb, arguments), finish)
                return
        except Exception as error:
            finish(_failed(error))
        else:
            finish(self._run(verb, arguments))

    def _lane(self, verb: Verb, writes: bool) -> Lane | None:
        """Where a verb runs; None for here and now, which saves two hops between threads."""
        if verb.pace == "quick":
            return None
        if verb.pace == "urgent":
            return "urgent"
        waiting = self._workers.open
        if (
            verb.pace == "move"
            and self._rig.instant
            and not (waiting["write"] or waiting["urgent"])
        ):
            return None
        return "write" if writes else "read"

    def _run(self, verb: Verb, arguments: dict[str, Any]) -> bytes:
        try:
            result = verb.body(self._controller, **arguments)
            if verb.name == "status":
                lease = self._leases.status()
                result = dataclasses.replace(result, lease=lease, events=self._events_address)
            return protocol.success(result)
        except Exception as error:
            return _failed(error)

    def _drop_waiting_writes(self) -> None:
        """A shape that was sent before a rest must not appear after it."""
        self._workers.refuse_waiting(
            CancelledError("The mirrors were rested first. Send it again.")
        )


def _failed(error: Exception) -> bytes:
    if not isinstance(error, DmctlError | ValueError):
        _log.error("A request failed", exc_info=error)
    return protocol.failure(as_dmctl_error(error))
