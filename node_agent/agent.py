"""What an agent answers to each request: the lease, and the run that is held under it."""

from __future__ import annotations

import logging
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from aoi_core import __version__
from aoi_core.errors import AoiError, InputError
from aoi_core.protocol import wire
from aoi_core.protocol.messages import (
    FEATURES,
    Acquire,
    Answer,
    Batch,
    Claim,
    Mark,
    Progress,
    Query,
    Release,
    Request,
    SlotRequest,
    Start,
    Started,
    Status,
    Stop,
)
from aoi_core.protocol.wire import RefusalError, printable
from node_agent.config import AgentConfig
from node_agent.links.interface import Equipment
from node_agent.pipeline.player import StepPlayer
from node_agent.roles.live_traffic import Ports
from node_agent.session import Session
from node_agent.systemd import notify_holder

log = logging.getLogger(__name__)


@dataclass
class _Lease:
    claim: Claim
    heard: float  # when its holder last spoke


class Agent:
    def __init__(self, config: AgentConfig, equipment: Equipment, ports: Ports) -> None:
        self.refused: Counter[str] = Counter()
        self._config, self._equipment, self._ports = config, equipment, ports
        self._lease: _Lease | None = None
        self._session: Session | None = None
        self._last_token: int | None = None
        self._last_report: dict[str, Any] = {}
        self._survey: dict[str, Any] = {}
        self._failure: tuple[int, RefusalError] | None = None  # the last run that broke, and why

    @property
    def player(self) -> StepPlayer | None:
        """Of a run with a grant lead. Call `progress` when it is due, or its bell rings."""
        return self._session.player if self._session else None

    def progress(self) -> bytes | None:
        """Play the steps that are due. Returns the message that reports on them, if any."""
        if self._session is None or self._session.player is None:
            return None
        try:
            if not (reports := self._session.player.play()):
                return None
            return wire.encode(0, Progress(self._session.token, time.monotonic(), reports))
        except Exception as error:
            return self.refuse(b"", self._fail(error))

    def answer(self, frame: bytes) -> bytes | None:
        """The answer to any bytes at all. None: they were a batch, and it was taken."""
        try:
            number, request = wire.decode_request(frame)
            if isinstance(request, SlotRequest):
                answer = self._session_of(request.token).play(request)
                self._renew()
                return wire.encode(number, answer)
            if isinstance(request, Batch):
                self._session_of(request.token).take(request)
                self._renew()
                return None
            return wire.encode(number, self._act(request))
        except RefusalError as error:
            refusal = error
        except Exception as error:  # the agent must outlive whatever breaks one run
            refusal = self._fail(error)
        return self.refuse(frame, refusal)

    def refuse(self, frame: bytes, refusal: RefusalError) -> bytes:
        self.count(refusal.reason, str(refusal))
        return wire.encode(wire.number_of(frame), refusal.answer)

    def count(self, reason: str, text: str) -> None:
        self.refused[reason] += 1
        if (count := self.refused[reason]).bit_count() == 1:  # a flood must not fill the disk
            log.warning("Refused (%s, number %d): %s", reason, count, printable(text[:300]))

    def expire(self, now: float) -> None:
        if self._lease is not None and now - self._lease.heard > self._lease.claim.seconds:
            log.warning("The lease of %s has expired.", printable(self._lease.claim.holder))
            self.release()

    def release(self) -> None:
        self._lease = None
        self._end_run()
        notify_holder(None)

    def _act(self, request: Request) -> Answer:
        if isinstance(request, Mark):
            return self._session_of(request.token).mark(request.number)
        if isinstance(request, Start):
            return self._start(request)
        if isinstance(request, Acquire):
            self._acquire(request.claim)
        elif isinstance(request, Release) and self._is_holder(request.lease):
            log.info("Released.")
            self.release()
        elif isinstance(request, Stop):
            self._session_of(request.token)
            self._end_run()
        elif isinstance(request, Query) and request.survey:
            self._look_at_equipment(request)
        return self._status()

    def _is_holder(self, lease: int) -> bool:
        return self._lease is not None and self._lease.claim.lease == lease

    def _acquire(self, claim: Claim) -> None:
        if self._lease is None:
            log.info("Leased to %s.", printable(claim.holder))
            notify_holder(claim.holder)
        elif not self._is_holder(claim.lease):
            raise RefusalError("leased", f"it is held by {self._lease.claim.holder}")
        self._lease = _Lease(claim, time.monotonic())

    def _renew(self) -> None:
        """Called after the holder's work, since the time spent on it is not silence."""
        if self._lease is not None:
            self._lease.heard = time.monotonic()

    def _look_at_equipment(self, query: Query) -> None:
        if self._session is None and (self._lease is None or self._is_holder(query.lease)):
            self._survey = self._equipment.describe(query.transmit)
            self._renew()

    def _start(self, start: Start) -> Started:
        self._acquire(start.claim)
        resumed = self._session is not None and self._session.token == start.token
        try:
            if self._session is None or not resumed:
                self._end_run()
                self._session = Session(start, self._config, self._equipment, self._ports)
                self._last_token, self._last_report, self._failure = start.token % 2**32, {}, None
                log.info("Joining run %d at slot %d.", start.serial, start.slot)
            self._session.catch_up(start)
        finally:
            self._renew()
        return Started(resumed)

    def _session_of(self, token: int) -> Session:
        if self._session is None or self._session.token != token:
            # It may have broken on the lease's connection, whose answers do not reach the user.
            if self._failure is not None and self._failure[0] == token:
                raise self._failure[1].with_traceback(None)
            raise RefusalError("stale", "it is not in this run: it restarted, or its lease expired")
        return self._session

    def _end_run(self) -> None:
        session, self._session = self._session, None
        if session is None:
            return
        try:
            try:
                self._last_report = session.report()
            finally:
                session.close()
        except Exception:
            log.exception("The link did not close cleanly.")

    def _fail(self, error: Exception) -> RefusalError:
        if isinstance(error, AoiError):
            refusal = RefusalError(
                "unfit" if isinstance(error, InputError) else "failed", str(error)
            )
        else:
            log.error("A request failed.", exc_info=error)
            refusal = RefusalError("failed", f"{error!r}. The agent's log has the traceback.")
        if self._session is not None:
            self._failure = self._session.token, refusal
        self._end_run()
        return refusal

    def _status(self) -> Status:
        lease, session = self._lease, self._session
        silent_for = 0.0 if lease is None else time.monotonic() - lease.heard
        return Status(
            name=self._config.name,
            version=__version__,
            roles=list(self._config.roles),
            link=self._config.link,
            holder=None if lease is None else lease.claim.holder,
            silent_for=silent_for,
            expires_in=0.0 if lease is None else max(lease.claim.seconds - silent_for, 0.0),
            token=self._last_token,
            slot=None if session is None else session.slot,
            refused=dict(self.refused),
            report=self._last_report if session is None else session.report(),
            equipment=self._survey,
            features=list(FEATURES),
        )
