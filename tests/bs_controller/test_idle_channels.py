"""A policy that leaves channels idle."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_core.backend import Fate
from aoi_testbed import load, run
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from bs_controller.stepper import Stepper
from sim_backend.simulated import SimulatedBackend
from tests.support.experiments import networks, scenario_of

IDLING = BUILT_IN["mw-e"]._replace(idle=True)


def stepped(scenario, policy, weights):
    """The trace of a run with a row of `weights` for each slot."""
    controller = Controller(scenario, policy, 0, scenario.slots)
    stepper = Stepper(controller, SimulatedBackend(scenario, 0))
    for row in weights:
        stepper.step(row)
    return controller


@settings(max_examples=40, deadline=None)
@given(networks(plain=False), st.sampled_from([0, 3]), st.integers(0, 2**32))
def test_only_the_largest_weights_over_zero_are_granted(network, lead, seed):
    scenario = scenario_of(network | {"grant_lead": lead}, slots=60)
    weights = np.random.default_rng(seed).integers(-2, 3, (60, network["sources"]))
    controller = stepped(scenario, IDLING, weights)
    ranks = np.argsort(np.argsort(-weights, kind="stable"))
    expected = (ranks < network["channels"]) & (weights > 0)
    assert np.array_equal(controller.recorder.trace["channel"] >= 0, expected)
    assert controller.columns()["grants"] == expected.sum(axis=0).tolist()
    slots = np.arange(1, 61)[:, np.newaxis]
    known, trace = controller.station.known, controller.recorder.trace
    assert np.array_equal(known.last_granted, (slots * expected).max(axis=0))
    heard = expected & (trace["uplink"] == Fate.OK)
    assert np.array_equal(known.last_heard, (slots * heard).max(axis=0))


@settings(max_examples=40, deadline=None)
@given(networks(plain=False), st.sampled_from([0, 3]), st.integers(0, 2**32))
def test_an_idle_channel_is_as_good_as_one_given_to_a_spare_source(network, lead, seed):
    """Neither the ages nor the estimates of the other sources can tell the two apart."""
    count, channels = network["sources"], network["channels"]
    spared = {k: v + v[:1] * channels if isinstance(v, list) else v for k, v in network.items()}
    spared["sources"] = count + channels
    weights = np.random.default_rng(seed).integers(-2, 3, (60, count))
    idle = stepped(scenario_of(network | {"grant_lead": lead}, slots=60), IDLING, weights)
    busy = stepped(
        scenario_of(spared | {"grant_lead": lead}, slots=60),
        BUILT_IN["mw-e"],
        np.hstack([weights, np.full((60, channels), 0.5)]),
    )
    for name in ("destination_timestamp", "source_estimate", "destination_estimate"):
        assert np.array_equal(idle.recorder.trace[name], busy.recorder.trace[name][:, :count]), name
    assert np.array_equal(idle.station.known.uplink_now, busy.station.known.uplink_now[:count])


@pytest.mark.slow
@pytest.mark.parametrize("decorator", ["", "@njit"], ids=["plain", "compiled"])
def test_a_users_policy_idles_only_if_it_is_declared_to(tmp_path, decorator):
    """Granted whenever its age is 4, a source on a perfect link has the ages 1 to 4 in turn."""
    code = "def weights(view):\n    return view.destination_age - 3"
    (file := tmp_path / "lazy.py").write_text(f"from numba import njit\n{decorator}\n{code}")
    network = {"sources": 1, "channels": 1, "generation": {"periodic": 1}}
    policies = [{"file": str(file), "idle": True}, {"file": str(file), "name": "busy"}]
    table = run(load({"slots": 400, "network": network, "policies": policies})).table()
    assert table.select("policy", "grants", "aoi").rows() == [("lazy", 100, 2.5), ("busy", 400, 1)]
