"""The link through GNU Radio modems and a real radio, which receives without pause."""

from __future__ import annotations

import math
import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_core.backend import Fate
from aoi_core.errors import AoiError, InputError
from aoi_core.protocol.messages import Marked
from flowgraphs.capture import Capture
from flowgraphs.frontend import Direction, Radio, RadioError, Receipt, Samples, Side, await_outcome
from flowgraphs.modem.detector import Detection
from flowgraphs.modem.framing import COUNTER_RANGE
from flowgraphs.radios.clock import RadioClock, Stamp
from flowgraphs.radios.supervisor import RadioSupervisor
from flowgraphs.toolkit import require_gnuradio
from node_agent.links.arrivals import Arrivals
from node_agent.links.interface import Hop, Link, LinkSetup, Packet, Reception, Sent, Stream
from node_agent.links.modem_setup import capture_for, frames_for, plan_for
from node_agent.links.radio_stream import TimedFrames
from node_agent.links.sync_bursts import NOTICE_SECONDS, SyncListener, is_sync, sync_frame

_MOST_WAITING = 1024  # frames that nobody has asked for yet
_HISTORY_SECONDS = 2.0  # of samples, kept for captures
_LEAD_SECONDS = 0.02  # a capture starts this long before the receiver is told to listen
_VERIFY_EVERY = 0.025  # seconds; shorter slots cannot each afford a look at the radio's settings


class AirLink:
    """A burst goes out when it is granted, and is recognised by its frame, whenever it comes."""

    def __init__(self, setup: LinkSetup, radio: Radio, options: Mapping[str, str]) -> None:
        from flowgraphs.modem.transceiver import Receiver, Transmitter

        if setup.is_base and (setup.hosted_sources or setup.hosted_destinations):
            raise InputError(
                "One radio cannot be the base radio and a node too, since it has one frequency to "
                "send on and one to listen on. Give the base role to an agent of its own."
            )
        self._plan = plan = plan_for(setup.sources, setup.channels, setup.radio.payload_bytes)
        self.burst_seconds = plan.burst_samples / plan.sample_rate
        self._timed: TimedFrames | None = None  # in a pipelined run, in place of `_waiting`
        self._next_at: Stamp | None = None  # likewise
        self._receipts: list[Receipt] = []
        self._sync = SyncListener() if setup.is_base else None
        self._sync_burst: Stamp | None = None  # a source radio's
        self._sends = bool(setup.hosted_sources)
        self._token = setup.token % COUNTER_RANGE
        self._capture = capture_for(options, setup, plan, "radio")
        self._heard = threading.Condition()  # guards the next five
        self._arrivals = Arrivals()
        self._waiting: deque[Detection] = deque(maxlen=_MOST_WAITING)
        self._position = 0  # samples searched
        self._history: deque[tuple[int, Samples]] = deque()
        self._counts = Counter(sent=0, decoded=0, late=0, foreign=0)
        self._given_up: set[tuple[int, int, int]] = set()  # slot, channel, source
        self._peak = 0.0  # of I and Q: at 1 the receiver clips
        self._breaks = 0  # in the received stream, as of the last slot
        self._verify_stride = math.ceil(_VERIFY_EVERY / (setup.slot_duration or _VERIFY_EVERY))
        self._verify_from = {"transmit": 0, "receive": 0}  # slots
        with ExitStack() as stack:
            at_once = plan.channels if setup.is_base else len(setup.hosted_sources)
            if at_once:
                self._transmitter = stack.enter_context(Transmitter(plan, at_once))
            listens = setup.is_base or bool(setup.hosted_destinations)
            self._receiver = stack.enter_context(Receiver(plan)) if listens else None
            side: Side = "base" if setup.is_base else "node"
            waveform = replace(plan.waveform, correction_ppm=setup.correction_ppm, listens=listens)
            self._supervisor = RadioSupervisor(radio, side, waveform, self._consume)
            stack.callback(self._supervisor.close)
            self._parts = stack.pop_all()

    def send(self, hop: Hop, slot: int, packets: Sequence[Packet]) -> Sent:
        self._raise_failure()
        at, self._next_at = self._next_at, None
        if not packets:
            return Sent()
        samples = self._transmitter.modulate(frames_for(self._token, slot, packets))
        underruns = self._supervisor.faults().underruns
        taken, receipt = self._supervisor.send(samples, at)
        self._counts["sent"] += len(packets) * taken
        # A radio that gives receipts counts an earlier burst's underrun whenever it learns of it.
        sound = taken and (receipt is not None or self._supervisor.faults().underruns == underruns)
        if self._timed is not None:  # the next slot cannot wait
            unchanged, check = self._supervisor.verify_soon("transmit")
            self._receipts += [each for each in (receipt, check) if each is not None]
            return Sent(fault=not (sound and unchanged))
        unchanged = taken and self._verify("transmit", slot)  # while the burst is on its way
        went_out = receipt is None or await_outcome(receipt) == "sent"
        return Sent(fault=not (sound and unchanged and went_out))

    def receive(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        bursts: Sequence[bytes],
        wait: float,
    ) -> list[bytes | Fate]:
        with self._heard:
            first = self._position
            self._arrivals.listening(slot % COUNTER_RANGE, first)
            if self._supervisor.is_up:
                self._heard.wait_for(lambda: self._of(slot).keys() >= set(expected), wait)
            found, searched = self._of(slot), self._position - first
            heard_out = searched >= self._arrivals.slowest
            self._forget_up_to(slot, [grant for grant in expected if grant not in found])
        self._raise_failure()
        if self._capture and self._capture.wants(slot):
            self._save(self._capture, hop, slot, first, found, expected)
        heard_out &= searched > wait * self._plan.sample_rate / 2 > 0
        if not found.keys() >= set(expected):
            self._verify("receive", slot)  # a radio that fails this is no longer up
        cause = self._cause_of_loss(heard_out)
        return [found[grant].frame.payload if grant in found else cause for grant in expected]

    def make_mark(self, number: int) -> Marked:
        if (clock := self.clock) is None:
            return Marked(None)
        if self._sync is not None:
            return self._sync.time_burst(number) if number else self._sync.set_mark(clock)
        if not self._sends:
            return Marked(None)
        samples = self._transmitter.modulate({0: sync_frame(self._token, number)})
        self._sync_burst = Stamp(clock, clock.now()).after(NOTICE_SECONDS)
        return Marked(0.0 if self._supervisor.send(samples, self._sync_burst).is_sound else None)

    def stream(self, on_frames: Callable[[], None]) -> Stream:
        self._timed = TimedFrames(self._plan.sample_rate, on_frames)
        return self

    @property
    def has_frames(self) -> bool:
        return bool(self._timed)

    @property
    def clock(self) -> RadioClock | None:
        return self._supervisor.clock

    @property
    def mark(self) -> Stamp | None:
        return self._sync_burst if self._sync is None else self._sync.mark

    def send_next_at(self, at: Stamp | None) -> None:
        self._next_at = at

    def take_receipts(self) -> list[Receipt]:
        receipts, self._receipts = self._receipts, []
        return receipts

    def take(self, slot: int) -> Mapping[tuple[int, int], Reception]:
        assert self._timed is not None
        return self._timed.take(slot)

    def conclude(
        self,
        hop: Hop,
        slot: int,
        expected: Sequence[tuple[int, int]],
        heard: Mapping[tuple[int, int], Reception],
        on_air: tuple[float, float],
    ) -> Fate:
        timed, (since, until) = self._timed, on_air
        assert timed is not None
        self._raise_failure()
        missing = [grant for grant in expected if grant not in heard]
        self._give_up(slot, missing, [(s, *grant) for s, grant in timed.forget_up_to(slot)])
        if self._capture and self._capture.wants(slot):
            found = {grant: reception.detail for grant, reception in heard.items()}
            self._save(self._capture, hop, slot, timed.sample_at(since), found, expected)
        if missing:
            self._verify("receive", slot)  # a radio that fails this is no longer up
        if not self._supervisor.is_up or timed.has_gap(since, until):
            return Fate.FAULT
        return Fate.RADIO if timed.searched_until >= until else Fate.LATE

    def counters(self) -> dict[str, Any]:
        supervisor = self._supervisor
        counts: dict[str, Any] = {**self._counts, **supervisor.faults()._asdict()}
        counts["outages"] = supervisor.outages
        with self._heard:
            counts |= {"peak": round(self._peak, 4), "carrier_offsets": self._arrivals.offsets()}
        return {**counts, "error": supervisor.last_error} if supervisor.last_error else counts

    def close(self) -> None:
        self._parts.close()

    def _consume(self, samples: Samples) -> None:
        """Runs on the listener's thread."""
        if self._receiver is None:
            return
        if (timed := self._timed) is not None:
            # Samples that waited on the radio are still of use here. Only lost ones are a break.
            supervisor = self._supervisor
            breaks = supervisor.faults().overflows + supervisor.outages + supervisor.returns
            timed.note_block(
                self._position, self._position + len(samples), breaks, supervisor.received_until
            )
        found = self._receiver.feed(samples)
        self._peak = float(np.abs(samples.view(np.float32)).max(initial=self._peak))
        found = [each for each in found if not self._took_as_sync(each)]
        ours = [detection for detection in found if detection.frame.run == self._token]
        with self._heard:
            if self._capture:
                self._history.append((self._position, samples))
                oldest = self._position - _HISTORY_SECONDS * self._plan.sample_rate
                while self._history[0][0] < oldest:
                    self._history.popleft()
            self._position += len(samples)
            self._counts.update(decoded=len(ours), foreign=len(found) - len(ours))
            for detection in ours:
                self._arrivals.decoded(detection, self._position)
            if timed is not None:
                timed.add(ours, self._position)
            elif ours:
                self._waiting.extend(ours)
                self._heard.notify()

    def _took_as_sync(self, detection: Detection) -> bool:
        if detection.frame.run != self._token or not is_sync(detection.frame):
            return False
        if self._sync and self._receiver and (until := self._supervisor.received_until):
            seconds = (detection.start - self._receiver.samples_fed) / self._plan.sample_rate
            self._sync.heard(detection.frame, until.after(seconds))
        return True

    def _of(self, slot: int) -> dict[tuple[int, int], Detection]:
        current = (d for d in self._waiting if d.frame.belongs_to(self._token, slot))
        return {(detection.subchannel, detection.frame.source): detection for detection in current}

    def _forget_up_to(self, slot: int, missing: Sequence[tuple[int, int]]) -> None:
        """Drop all but later slots' frames."""
        self._give_up(
            slot, missing, [(d.frame.slot, d.subchannel, d.frame.source) for d in self._waiting]
        )
        later = [d for d in self._waiting if 0 < (d.frame.slot - slot) % COUNTER_RANGE < 2**31]
        self._waiting = deque(later, _MOST_WAITING)

    def _give_up(
        self, slot: int, missing: Sequence[tuple[int, int]], came: Sequence[tuple[int, int, int]]
    ) -> None:
        """`came` are the slot, channel and source of frames that nobody has taken."""
        self._counts["late"] += sum(frame in self._given_up for frame in came)
        self._given_up = {miss for miss in self._given_up if miss[0] > slot - 100}
        self._given_up.update((slot, *grant) for grant in missing)

    def _verify(self, direction: Direction, slot: int) -> bool:
        """Whether no other program is known to have changed that side of the radio."""
        if slot < self._verify_from[direction]:
            return True
        self._verify_from[direction] = slot + self._verify_stride
        return self._supervisor.verify(direction)

    def _cause_of_loss(self, heard_out: bool) -> Fate:
        """The channel is blamed only if the receiver was really listening, and for long enough."""
        supervisor = self._supervisor
        is_up = supervisor.is_up  # before the counts, which rise before it is up again
        faults, before = supervisor.faults(), self._breaks
        self._breaks = faults.overflows + faults.stale + supervisor.outages + supervisor.returns
        if self._breaks > before or not is_up:
            return Fate.FAULT
        return Fate.RADIO if heard_out else Fate.LATE

    def _save(
        self,
        capture: Capture,
        hop: Hop,
        slot: int,
        first: int,
        found: Mapping[tuple[int, int], Detection],
        expected: Sequence[tuple[int, int]],
    ) -> None:
        lead = round(_LEAD_SECONDS * self._plan.sample_rate)
        start = min([first, *(detection.start for detection in found.values())]) - lead
        with self._heard:
            kept = [(at, block) for at, block in self._history if at + len(block) > start]
        if kept:
            decoded = [d._replace(start=d.start - kept[0][0]) for d in found.values()]
            samples = np.concatenate([block for _, block in kept])
            missing = [grant for grant in expected if grant not in found]
            capture.save(hop, slot, samples, decoded, missing, self._supervisor.frequency)

    def _raise_failure(self) -> None:
        error = self._supervisor.failure
        if isinstance(error, AoiError):
            raise error
        if error:
            raise RadioError(f"The receiver died: {type(error).__name__}: {error}") from error


class AirEquipment:
    """A real radio. A broken GNU Radio is reported when asked, so that the agent stays up."""

    def __init__(
        self,
        radio: Radio,
        options: Mapping[str, str],
        describe: Callable[[bool], dict[str, Any]] = lambda transmit: {},
    ) -> None:
        self._radio, self._options, self._describe = radio, options, describe

    def describe(self, transmit: bool = False) -> dict[str, Any]:
        return self._describe(transmit)

    def open(self, setup: LinkSetup) -> Link:
        require_gnuradio()
        return AirLink(setup, self._radio, self._options)
