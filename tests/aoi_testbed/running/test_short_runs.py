"""Short runs that are played together give what each gives alone."""

import threading
import time

import msgspec
import polars as pl
import pytest
from hypothesis import given

from aoi_core.compiling.kernels import inner
from aoi_testbed import RunError, load, run
from aoi_testbed.running.short_runs import can_go_together, execute_alike, execute_together
from aoi_testbed.running.single_run import RunContext, execute
from aoi_testbed.running.tasks import stored_points, tasks_of
from aoi_testbed.running.workers import outcomes
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.station import Station
from sim_backend.alike_runs import likeness
from tests.support.experiments import networks
from tests.support.sweeps import small


def tasks_for(sweep, **keys):
    network = {"sources": 3, "channels": 1, "generation": {"uniform": [2, 4]}, "delay": 2}
    network |= {"uplink_reliability": 0.6, "downlink_reliability": 0.8}
    experiment = load({"slots": 300, "runs": 2, "network": network, "sweep": sweep} | keys)
    return list(tasks_of(experiment, stored_points(experiment.points)))


def untimed(record):
    return msgspec.structs.replace(record, seconds=0.0)


@pytest.mark.parametrize(
    ("policies", "sweep"),
    [
        (["mw-e", "randomized"], {"warmup": [0, 50], "network.sources": [1, 9], "slots": [7, 300]}),
        pytest.param(
            ["mw-learn", "mw-penalty", "mw-f"],
            {"network.grant_lead": [0, 3], "warmup": [0, 130], "slots": [40, 900]},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ["mw-e"],
            {"network.queue": ["freshest", "none", "fifo"], "network.penalty": ["linear", "log"]},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_together_or_alone_changes_no_number(policies, sweep):
    tasks, context = tasks_for(sweep, policies=policies), RunContext()
    assert can_go_together(tasks, context)
    together = execute_together(tasks, context)
    assert list(map(untimed, together)) == [untimed(execute(task, context)) for task in tasks]
    assert all(record.seconds > 0 for record in together)


def assert_alike_runs_equal_single_ones(tasks):
    """Every group must take the quick way, or this would compare a run with itself."""
    groups = {}
    for task in tasks:
        groups.setdefault((task.policy.name, likeness(task.scenario)), []).append(task)
    for group in groups.values():
        alone = [untimed(execute(task, RunContext())) for task in group]
        assert list(map(untimed, execute_alike(group))) == alone
    return len(groups)


def test_runs_with_other_links_priorities_and_seeds_are_copies_of_one():
    sweep = {
        "network.priority": [1, [5, 1, 2]],
        "network.uplink_reliability": [0.3, [1, 0.5, 0.9]],
        "network.downlink_reliability": [1, [0.2, 0.5, 0.9]],
        "assumed.priority": [1, [1, 9, 2]],
        "assumed.downlink_reliability": [1, 0.4],
        "seed": [1, 2],
        "warmup": [0, 20],
    }
    policies = ["mw-e", "mw-enf", "mw-f", "mw-s", "randomized"]
    tasks = tasks_for(sweep, policies=policies, runs=1, slots=60)
    assert assert_alike_runs_equal_single_ones(tasks) == 2 * len(policies)


@pytest.mark.slow
@pytest.mark.parametrize(
    "extension",
    [
        {"network.grant_lead": 3},
        {"network.queue": {"fifo": 3}},
        {"network.queue": "none"},
        {"network.penalty": "log"},
        {"network.downlink_reliability": {"outcomes": "1101001"}},
        {"network.delay": {"uniform": [0, 4]}, "network.feedback_reliability": 0.7},
        {"assumed.generation": {"periodic": 3}},
    ],
    ids=str,
)
def test_copies_hold_under_every_extension_of_the_model(extension):
    sweep = {"network.priority": [1, [5, 1, 2]], "network.uplink_reliability": [0.4, 0.9]}
    sweep |= {key: [value] for key, value in extension.items()}
    policies = [name for name, p in BUILT_IN.items() if not (p.state or p.learns)]
    assert_alike_runs_equal_single_ones(tasks_for(sweep, policies=policies, runs=10, slots=60))


@pytest.mark.slow
@given(networks(plain=False))
def test_copies_hold_on_any_network(section):
    sweep = {"network.priority": [section["priority"], 1]}
    tasks = tasks_for(sweep, network=section, policies=["mw-e", "mw-channel"], runs=10, slots=40)
    assert_alike_runs_equal_single_ones(tasks)


@inner
def serve_by_run(view, weights):
    for source in range(len(weights)):
        weights[source] = source == view.run % len(weights)


def test_each_copy_knows_its_own_run(monkeypatch):
    monkeypatch.setitem(BUILT_IN, "by-run", BUILT_IN["mw-e"]._replace(weigh=serve_by_run))
    records = execute_alike(tasks_for({"seed": [1]}, policies=["by-run"], runs=10))
    assert [record.sources["grants"].index(300) for record in records] == [0, 1, 2] * 3 + [0]


def test_a_stop_is_heeded_between_runs_that_are_slow_to_set_up(monkeypatch):
    context, real = RunContext(stop=threading.Event()), Station.of

    def slow_and_stopped(*arguments):
        context.stop.set()
        time.sleep(0.05)
        return real(*arguments)

    monkeypatch.setattr(Station, "of", slow_and_stopped)
    tasks = tasks_for({"network.delay": list(range(10))}, runs=1)
    first, *others = execute_together(tasks, context)
    assert first.complete
    assert others == [None] * 9


@pytest.mark.parametrize(("runs", "batches"), [(200, 4), (2000, 40), (10_000, 50)])
def test_short_runs_make_enough_batches_to_share_among_workers(runs, batches):
    tasks = tasks_for({"seed": [1]}, runs=runs, slots=1)
    ended = list(outcomes(tasks, RunContext(), 2, None))
    assert [len(batch) for batch in ended] == [runs // batches] * batches


def test_large_runs_are_not_copied():
    tasks = tasks_for({"network.delay": [100_000]}, policies=["mw-e"], runs=10, slots=5)
    assert execute_alike(tasks) == []
    assert [record.run for record in execute_together(tasks, RunContext())] == list(range(10))


def test_one_that_fails_among_them_fails_alone(monkeypatch):
    sweep = {"network.delay": list(range(12))}
    experiment = small(slots=50, runs=1, policies=["mw-e"], sweep=sweep)
    expected = run(experiment).summary().filter(pl.col("network.delay") != 2)
    real = Station.of

    def short_of_memory(network, *rest):
        if network.sources[0].delay.mean == 2:
            raise MemoryError("no room")
        return real(network, *rest)

    monkeypatch.setattr(Station, "of", short_of_memory)
    with pytest.raises(RunError, match=r"1 of the runs failed.*no room") as raised:
        run(experiment, workers=1)
    assert raised.value.results.summary().equals(expected)


def test_a_built_in_policy_in_plain_python_goes_alone(monkeypatch):
    def weigh(view, weights):
        weights[:] = view.slot - view.acknowledged

    monkeypatch.setitem(BUILT_IN, "plain", BUILT_IN["mw-e"]._replace(weigh=weigh, compiled=False))
    summary = run(small(slots=50, runs=12, policies=["plain"]), workers=1).summary()
    assert set(summary["runs"]) == {12}
