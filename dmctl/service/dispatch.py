"""From a request to its reply: retries, the lease, and which thread does the work."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any

from dmctl.clock import Clock
from dmctl.control.bench import Bench
from dmctl.control.controller import Controller
from dmctl.control.mirror import BenchMirror
from dmctl.control.verbs.base import Verb
from dmctl.errors import BusyError, CancelledError, DmctlError, as_dmctl_error
from dmctl.service import moves, protocol
from dmctl.service.journal import Journal
from dmctl.service.lease import Leases
from dmctl.service.retries import Pending, Retries
from dmctl.service.verbs import DaemonVerbs
from dmctl.service.workers import Finish, Lane, Workers

_log = logging.getLogger(__name__)
_MAX_RECIPIENTS = 8


class ServedController(Controller, DaemonVerbs):
    """The object on which a daemon runs the verbs' bodies."""

    def __init__(self, bench: Bench, clock: Clock, listening_since: float) -> None:
        super().__init__(bench, clock)
        self._leases = Leases(clock, bench.service.watchdog_s)
        self._listening_since = listening_since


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
        self._watchdog_warnings: list[str] = []
        self.shut_down = False
        """True once `shutdown` has had its reply."""

    def receive(self, envelope: list[bytes], frame: bytes) -> None:
        """Reply now, or see to it that a reply follows."""
        request_id = b"null"
        try:
            if len(envelope) > 2 or (len(envelope) == 2 and envelope[1]):
                protocol.check_envelope(envelope)
            if (request := moves.read(frame)) is None:
                message = protocol.decode(frame)
                request_id = protocol.identify(message)
                request = protocol.interpret(request_id, message)
            request_id = request.id
            earlier = self._retries.earlier(request.retry) if request.retry else None
        except Exception as error:
            self._send(envelope, protocol.reply(request_id, _failed(error)))
            return
        if earlier is None:
            self._begin(request, frame, envelope)
        elif earlier.outcome is None:
            earlier.recipients.append((envelope, request_id))
            if len(earlier.recipients) > _MAX_RECIPIENTS:
                envelope, request_id = earlier.recipients.pop(0)
                busy = BusyError(
                    "This request is still under way. Its latest retry gets the reply."
                )
                self._send(envelope, protocol.reply(request_id, protocol.failure(busy)))
        else:
            self._send(envelope, protocol.reply(request_id, earlier.outcome))

    def watch(self) -> None:
        """Rest the mirrors if the holder of the lease has gone silent."""
        if (holder := self._leases.silent_holder()) is None:
            return
        message = f"The watchdog rested the mirrors, because {holder} went silent."
        self._watchdog_warnings = [message]

        def rest() -> bytes:
            outcome = self._run(protocol.VERBS["rest"], {})
            self._rig.events.emit("fault", message=message)  # not on the loop: it works the shutter
            return outcome

        log = functools.partial(self._journal.log, "watchdog", b"rest")
        self._workers.submit("rest", rest, self._halt(self._rig.some_mirrors(None), log))

    def wind_up(self) -> None:
        """Rest the mirrors, and answer every request that is still open."""
        stopping = CancelledError("The daemon has stopped. Start it again, and look at status.")
        self._workers.refuse_waiting(stopping)
        self._controller.close()
        self._workers.wind_up(stopping)

    def _begin(self, request: protocol.Request, frame: bytes, envelope: list[bytes]) -> None:
        verb = request.verb
        client = request.client or f"connection {envelope[0][:16].hex()}"
        flag = verb.writes
        writes = flag if isinstance(flag, bool) else request.params.get(flag) is True
        logged = writes or verb.pace == "urgent"
        try:
            self._leases.admit(request.lease, client, writes, verb.name == "acquire")
            if not request.checked:
                request.params = verb.signature.check(request.params, protocol.COMMON)
            if (lane := self._lane(verb, writes)) is not None:
                self._hand_over(request, frame, envelope, lane, client if logged else None)
                return
        except Exception as error:
            outcome = _failed(error)
        else:
            outcome = self._run(verb, request.params)
        self._send(envelope, protocol.reply(request.id, outcome))
        if request.retry:
            self._retries.remember(request.retry, outcome)
        if logged:
            self._journal.log(client, frame, outcome)

    def _hand_over(
        self,
        request: protocol.Request,
        frame: bytes,
        envelope: list[bytes],
        lane: Lane,
        logged_as: str | None,
    ) -> None:
        verb, arguments, lease = request.verb, request.params, request.lease
        pending = Pending([(envelope, request.id)], request.retry or "")

        def finish(outcome: bytes) -> None:
            if lease is not None:
                self._leases.answered(lease)
            for address, request_id in pending.recipients:
                self._send(address, protocol.reply(request_id, outcome))
            if pending.token:
                self._retries.end(pending, outcome)
            if logged_as is not None:
                self._journal.log(logged_as, frame, outcome)
            self.shut_down |= verb.name == "shutdown"

        self._workers.require_room(lane, len(frame))
        then: Finish = finish
        if verb.name in ("rest", "shutdown"):
            then = self._halt(self._rig.some_mirrors(arguments.get("mirror")), finish)
        self._workers.submit(lane, functools.partial(self._run, verb, arguments), then, len(frame))
        if pending.token:
            self._retries.begin(pending)
        if lease is not None:
            self._leases.kept_waiting(lease)

    def _halt(self, mirrors: list[BenchMirror], finish: Finish) -> Finish:
        """See that no shape or job that was sent before a rest appears after it.

        Returns `finish` for that rest. A write that has begun may be far from its mirror yet.
        """
        self._workers.refuse_waiting(CancelledError("A rest came first. Send this again."))
        for_write, for_rest = contextlib.ExitStack(), contextlib.ExitStack()
        for holds in (for_write, for_rest):
            holds.enter_context(self._rig.halting(mirrors))
        self._workers.after_the_write(for_write.close)

        def rested(outcome: bytes) -> None:
            for_rest.close()
            finish(outcome)

        return rested

    def _lane(self, verb: Verb, writes: bool) -> Lane | None:
        """Where a verb runs; None for here and now, which saves two hops between threads."""
        if verb.pace == "quick":
            return None
        if verb.pace == "urgent":
            return "rest" if verb.name == "rest" else "urgent"
        waiting = self._workers.open
        if verb.pace == "move" and self._rig.instant and not (waiting["write"] or waiting["rest"]):
            return None
        return "write" if writes else "read"

    def _run(self, verb: Verb, arguments: dict[str, Any]) -> bytes:
        try:
            result = verb.body(self._controller, **arguments)
            if verb.name == "status":
                result = dataclasses.replace(
                    result,
                    warnings=result.warnings + self._watchdog_warnings,
                    lease=self._leases.status(),
                    events=self._events_address,
                )
            return protocol.success(result)
        except Exception as error:
            return _failed(error)


def _failed(error: Exception) -> bytes:
    if not isinstance(error, DmctlError | ValueError):
        _log.error("A request failed", exc_info=error)
    return protocol.failure(as_dmctl_error(error))
