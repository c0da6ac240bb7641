"""Short runs that are played together give what each gives alone."""

import msgspec
import polars as pl
import pytest

from aoi_testbed import RunError, load, run
from aoi_testbed.running.short_runs import can_go_together, execute_together
from aoi_testbed.running.single_run import RunContext, execute
from aoi_testbed.running.tasks import stored_point, tasks_of
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.station import Station
from tests.support.sweeps import small


def tasks_for(sweep, **keys):
    network = {"sources": 3, "channels": 1, "generation": {"uniform": [2, 4]}, "delay": 2}
    network |= {"uplink_reliability": 0.6, "downlink_reliability": 0.8}
    experiment = load({"slots": 300, "runs": 2, "network": network, "sweep": sweep} | keys)
    return list(tasks_of(experiment, [stored_point(point, False) for point in experiment.points]))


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
