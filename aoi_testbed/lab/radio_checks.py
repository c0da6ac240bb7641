"""What `doctor`, and a run before it starts, check of a lab's radios."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from aoi_core.backend import Fate
from aoi_core.errors import AoiError
from aoi_core.files.experiment import Experiment
from aoi_core.lab.layout import Duties, Lab, LabAgent
from aoi_core.model.scenario import Scenario
from aoi_core.protocol.wire import printable
from aoi_testbed.lab.agent_facts import facts_under
from aoi_testbed.lab.carrier.search import cancel_offsets
from aoi_testbed.lab.carrier.verdicts import carrier_finding, tune_before_run
from aoi_testbed.lab.findings import Finding
from aoi_testbed.lab.latency import Latency, measure_latency, probe_scenario, sources_for_all
from aoi_testbed.lab.pacing import Pace, play_trial, recommend, time_allowed
from bs_controller.remote.connections.health import Probe
from bs_controller.remote.zmq_testbed import ZmqTestbed, open_lab

_DOCTOR_SLOTS, _DOCTOR_SECONDS = 200, 15.0
_RUN_SLOTS, _RUN_SECONDS = 40, 4.0
_POOR = 0.9  # of packets delivered
_NEAR_CLIPPING = 0.98  # of the receiver's full scale


def equipment_findings(probes: Sequence[Probe]) -> list[Finding]:
    """Each host's software and each radio's identity, as the agents report them."""
    found: list[Finding] = []
    owners: dict[str, str] = {}
    for agent, status, *_ in probes:
        if status is None or status.link != "radio" or not status.equipment:
            continue
        found += _of_agent(agent, status.equipment)
        serial = str(facts_under(status.equipment, "radio").get("serial") or "")
        if serial and (owner := owners.setdefault(serial, agent.name)) != agent.name:
            noun = agent.radio.noun if agent.radio else "radio"
            text = f"Agents {owner} and {agent.name} both reach the {noun} {serial}."
            found.append(Finding("error", text, "Name each radio by its `serial`."))
    return found


class AirReport(NamedTuple):
    findings: list[Finding]
    latency: Latency | None = None
    pace: Pace | None = None  # with a grant lead


def try_the_air(lab: Lab, channels: int) -> AirReport:
    """Take the lab for half a minute, and send packets over every radio."""
    sources = sources_for_all(lab, channels)
    try:
        with open_lab(lab, lambda _: None) as testbed:
            carriers = cancel_offsets(testbed, sources)
            scenario = probe_scenario(sources, min(channels, sources))
            latency = measure_latency(testbed, scenario, _DOCTOR_SLOTS, _DOCTOR_SECONDS)
            found = [*map(carrier_finding, carriers), *_of_receivers(latency)]
            for name, duty in lab.duties(sources).items():
                found += _of_links(name, duty, latency)
            is_sound = all(finding.level != "error" for finding in found)
            pace, advice = _advice_on_pace(testbed, scenario, latency) if is_sound else (None, [])
    except AoiError as error:
        return AirReport([Finding("error", f"No packets could be sent. {error}")])
    return AirReport(found + advice, latency, pace)


def _advice_on_pace(
    testbed: ZmqTestbed, scenario: Scenario, latency: Latency
) -> tuple[Pace | None, list[Finding]]:
    if not latency.seconds:
        remedy = "Mend what is listed above, or try a lower --channels."
        return None, [Finding("error", "No slot delivered all its packets.", remedy)]
    slot = _milliseconds(latency.recommended_slot)
    remedy = f"Without a grant lead, use `slot_duration: {slot}` or more."
    without_lead = Finding("note", f"{_measured(latency)}.", remedy)
    if not all("pipeline" in status.features for status in testbed.statuses.values()):
        text = "Some agents are too old for a grant lead, which allows far shorter slots."
        return None, [without_lead, Finding("note", text, "Upgrade them.")]
    pace, finding = recommend(partial(play_trial, testbed, scenario))
    return pace, [without_lead._replace(remedy=remedy if pace else ""), finding]


def prepare_radios(
    testbed: ZmqTestbed, experiment: Experiment, warn: Callable[[str], None]
) -> None:
    """Check the radios against the lab file, cancel their carrier offsets, and time them."""
    for agent in testbed.lab.agents:
        for finding in _of_settings(agent, testbed.statuses[agent.name].equipment):
            warn(printable(f"{finding.text} {finding.remedy}"))
    tune_before_run(testbed, experiment, warn)
    paced = [point.scenario for point in experiment.points if point.scenario.slot_duration]
    if not paced:
        return
    heaviest = probe_scenario(
        max(len(scenario.network.sources) for scenario in paced),
        max(scenario.network.channels for scenario in paced),
        max(scenario.radio.payload_bytes for scenario in paced),
    )
    latency = measure_latency(testbed, heaviest, _RUN_SLOTS, _RUN_SECONDS)
    if not latency.seconds:
        warn("The radios delivered no whole slot in a trial. `aoi-testbed doctor` says why.")
        return
    stepwise = [s.slot_duration or math.inf for s in paced if not s.network.grant_lead]
    if (slot := min(stepwise, default=math.inf)) < latency.shortest_slot:
        warn(
            f"Slots of {_milliseconds(slot)} are too short for these radios, so packets will be "
            f"late. {_measured(latency)}. "
            f"Add --set slot_duration={_milliseconds(latency.recommended_slot)}, or let "
            "`aoi-testbed doctor` find a grant lead for shorter slots."
        )
    allowed = min((time_allowed(s) for s in paced if s.network.grant_lead), default=math.inf)
    if allowed < latency.percentile(90):
        warn(
            f"The grant lead and the delay leave a packet only {1000 * allowed:.0f} ms, so "
            f"packets will be late. {_measured(latency)}. Raise network.grant_lead and "
            "network.delay; `aoi-testbed doctor` finds values for both."
        )


def _of_agent(agent: LabAgent, equipment: dict[str, Any]) -> Iterator[Finding]:
    radio, problems = facts_under(equipment, "radio"), equipment.get("problems")
    problems = problems if isinstance(problems, list) else []
    for problem in problems:
        yield Finding("error", f"Agent {agent.name}, on {agent.host.name}: {problem}")
    if "error" in radio and radio["error"] not in problems:
        yield Finding("error", f"Agent {agent.name}: {radio['error']}")
    warnings = radio.get("warnings")
    for warning in warnings if isinstance(warnings, list) else []:
        yield Finding("warning", f"Agent {agent.name}: {warning}")
    yield from _of_settings(agent, equipment)
    facts = [f"{name} {version}" for name, version in facts_under(equipment, "software").items()]
    facts += [f"{key} {radio[key]}" for key in ("model", "serial", "firmware") if key in radio]
    yield Finding("note", f"Agent {agent.name} has {', '.join(facts)}.")
    if timing := _timing(radio):
        yield Finding("note", f"The radio of {agent.name} {timing}.")


def _timing(radio: dict[str, Any]) -> str:
    """What is sound. The driver has a warning, with its remedy, for each thing that is not."""
    if radio.get("clock") is False:
        return "has no clock, so its host times the bursts"
    if radio.get("clock") is not True:
        return ""
    clauses = ["times bursts by its own clock"]
    if radio.get("reference_locked") is True:
        clauses.append(f"is locked to its {radio.get('reference')} reference")
    if radio.get("late_burst_reported") is True:
        clauses.append("reported a burst that was sent late on purpose")
    return ", and ".join(clauses)


def _of_settings(agent: LabAgent, equipment: dict[str, Any]) -> Iterator[Finding]:
    """An agent reads the lab file once, from its own host, so an edit here does not reach it."""
    theirs = facts_under(facts_under(equipment, "radio"), "settings")
    ours = agent.radio.to_document() if agent.radio and theirs else theirs
    if changed := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        values = ", ".join(f"{key} {theirs.get(key, 'unset')}" for key in changed)
        yield Finding(
            "warning",
            f"Agent {agent.name} has {values}, unlike this lab file.",
            "Deploy again, or restart it with this file.",
        )


def _of_links(name: str, duty: Duties, latency: Latency) -> Iterator[Finding]:
    """Only what the air lost counts here: a host that stalls is no fault of the cables."""
    for hop, way, sources in (
        ("uplink", "from", duty.sources),
        ("downlink", "to", duty.destinations),
    ):
        got = latency.count(hop, sources, Fate.OK)
        sent = got + latency.count(hop, sources, Fate.RADIO)
        if got < _POOR * sent:
            yield Finding(
                "warning" if got else "error",
                f"The {hop} {way} {name} delivered {got} of {sent} packets.",
                "Check the cables or antennas. Unless the receiver clips, raise the sender's "
                "`tx_gain`.",
            )


def _of_receivers(latency: Latency) -> Iterator[Finding]:
    for name, link in latency.links.items():
        if isinstance(link.get("peak"), float) and link["peak"] > _NEAR_CLIPPING:
            remedy = "Lower its `rx_gain` or the senders' `tx_gain`, or add an attenuator."
            yield Finding("warning", f"The receiver of {name} clips.", remedy)
        if link.get("overflows"):
            remedy = "Free its host's processors, and give each radio a USB port of its own."
            text = f"The receiver of {name} overflowed ({link['overflows']} times)."
            yield Finding("warning", text, remedy)
        if link.get("late_bursts"):
            text = f"The radio of {name} got {link['late_bursts']} bursts after their time."
            yield Finding("warning", text, "Free its host's processors.")
        if link.get("error"):
            yield Finding("error", f"Agent {name}: {link['error']}")


def _measured(latency: Latency) -> str:
    return (
        f"From grant to decoding at the destination takes {1000 * latency.percentile(50):.0f} ms "
        f"(median) and {1000 * latency.percentile(99):.0f} ms (99th percentile), "
        f"over {len(latency.seconds)} slots with K = {latency.channels}"
    )


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:g}ms"
