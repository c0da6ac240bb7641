"""The environment is the slot loop of `run`, and keeps Gymnasium's rules."""

import copy
import os
import pickle
import subprocess
import sys
import warnings
from contextlib import nullcontext

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_testbed import InputError, load, run
from aoi_testbed.gym import Feature
from aoi_testbed.gym.arguments import Episode
from aoi_testbed.gym.players import AgentPlayer, SimulatedPlayer
from bs_controller.controller import Controller
from bs_controller.policies.built_in import BUILT_IN
from sim_backend.batch import Rules
from sim_backend.compiled_loop import CompiledLoop
from sim_backend.simulated import SimulatedTestbed
from tests.support.experiments import QUICKSTART, networks, scenario_of
from tests.support.gym import NAME, episode, make, max_weight, numbers_of, paper_network, ranks
from tests.support.paths import EXPERIMENTS, ROOT

leads, warmups = st.sampled_from([0, 0, 1, 4, 50]), st.sampled_from([0, 0, 1, 3, 20])
rules = st.builds(Rules, st.booleans(), st.booleans())


@pytest.mark.parametrize("oracle", [False, True])
@pytest.mark.parametrize("experiment", [str(QUICKSTART), paper_network(network__grant_lead=2)])
def test_gymnasiums_checker_passes_with_no_warning(experiment, oracle):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(experiment, oracle=oracle).unwrapped)


@given(networks(plain=False), leads, warmups, st.integers(1, 40), st.integers(0, 3))
def test_max_weights_weights_give_its_trace(network, lead, warmup, slots, number):
    scenario = scenario_of(network | {"grant_lead": lead}, slots, warmup=warmup, seed=5)
    expected = Controller(scenario, BUILT_IN["mw-e"], number, scenario.last_slot)
    expected.play(CompiledLoop(scenario, number, expected.policy), scenario.last_slot)

    player, rewards = SimulatedPlayer(scenario, Rules(), scenario.last_slot), []
    player.start(Episode(5, number))
    while player.is_playing:
        rewards.append(player.step(ranks(max_weight(player.shown()[1]["view"]))))
    recorder = player.batch.recorder(0)
    assert recorder.trace.tolist() == expected.recorder.trace.tolist()
    assert recorder.columns(slots) == expected.recorder.columns(slots)
    assert len(rewards) == slots
    assert -np.mean(rewards) == pytest.approx(expected.recorder.ewsaoi(slots), rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "measure"),
    [({"network__penalty": {"power": 2}}, "penalty"), ({"network__queue": {"fifo": 2}}, "ewsaoi")],
)
@pytest.mark.filterwarnings("ignore:The penalty of mw-e rests on a few rare slots")
def test_the_rewards_average_to_runs_result_under_a_penalty_or_a_queue(keys, measure):
    experiment = paper_network(300, **keys)
    env, rewards = make(experiment), []
    _, info = env.reset(seed=1)
    for _ in range(300):
        _, reward, _, _, info = env.step(ranks(max_weight(info["view"])))
        rewards.append(reward)
    assert -np.mean(rewards) == pytest.approx(run(experiment).summary()[measure][0], rel=1e-12)


def lazy(view):
    return max_weight(view) - 300


@pytest.mark.parametrize("keys", [{}, {"network__queue": "none"}, {"network__grant_lead": 3}])
def test_with_idle_channels_the_rewards_average_to_the_age_and_the_energy(keys):
    policies = [{"function": lazy, "idle": True}]
    experiment = paper_network(300, network__transmission_cost=240, policies=policies, **keys)
    env = make(experiment, idle=True)
    rewards = episode(env, lambda _, view: lazy(view) / 2**20)[-1]
    age, sent = run(experiment).summary().select("ewsaoi", "transmissions").row(0)
    assert 0 < sent < 1.5
    assert -rewards.mean() == pytest.approx(age + 240 * sent / 8, rel=1e-12)
    check_env(env.unwrapped)


def test_a_cost_that_cannot_be_saved_is_warned_of_and_left_out():
    with pytest.warns(UserWarning, match="Give idle=True"):
        env = make(paper_network(network__transmission_cost=240))
    assert episode(env)[-1].tolist() == episode(make())[-1].tolist()


@pytest.mark.parametrize("policies", ["not-trained-yet.py", "mw-penalty"])
def test_the_experiments_policies_play_no_part(policies):
    network = {"sources": 2, "channels": 1, "queue": "none", "generation": {"bernoulli": 0.5}}
    assert len(episode(make({"slots": 9, "policies": policies, "network": network}))[-1]) == 9


@given(networks(plain=False), leads, warmups, st.integers(1, 30), rules)
def test_the_loop_of_the_agents_shows_what_the_compiled_one_does(
    network, lead, warmup, slots, rules
):
    assumed = {"priority": 2, "generation": {"bernoulli": 0.5}}
    network |= {"grant_lead": lead, "transmission_cost": 0.3}
    scenario = scenario_of(network, slots, warmup=warmup, assumed=assumed)
    compiled = SimulatedPlayer(scenario, rules)
    stepped = AgentPlayer(scenario, rules, lambda: nullcontext(SimulatedTestbed()))
    compiled.start(Episode(3, 1))
    stepped.start(Episode(3, 1))
    for weights in np.random.default_rng(0).uniform(-1, 1, (slots, network["sources"])):
        assert compiled.step(weights) == stepped.step(weights)
        (ours, our_info), (theirs, their_info) = compiled.shown(), stepped.shown()
        assert ours.tolist() == theirs.tolist()
        assert ((ours >= 0) & (ours <= 1)).all()
        assert numbers_of(our_info["view"]) == numbers_of(their_info["view"])
    assert not compiled.is_playing
    assert not stepped.is_playing


@pytest.mark.parametrize(
    "scaled",
    [ranks, lambda w: ranks(w).astype(np.float32), lambda w: w / 2**20, list],
    ids=["ranks", "float32 ranks", "a power of two", "unscaled"],
)
def test_each_reward_and_estimate_is_that_of_runs_saved_trace(scaled, tmp_path):
    experiment = paper_network(2000, seed=7)
    trace = run(experiment, out=tmp_path / "out", trace=True, workers=1).trace().collect()
    held = trace["destination_timestamp"].to_numpy().reshape(-1, 8)
    slots = np.arange(1, 2001)[:, None]
    _, infos, rewards = episode(make(experiment), lambda _, view: scaled(max_weight(view)), seed=7)
    assert rewards.tolist() == (-(slots - held) @ [4, 3, 2, 1, 5, 4, 1, 2] / 8).tolist()
    estimates = slots - np.array([info["view"].source_age for info in infos[:-1]])
    assert estimates.ravel().tolist() == trace["source_estimate"].to_list()


def test_the_first_reset_plays_the_files_seed_and_each_next_one_the_next_run():
    def expected(seed):
        result = run(paper_network(seed=seed, runs=3), workers=1)
        ages = result.table().sort("run", "source")["aoi"].to_numpy().reshape(3, 8)
        return ages @ [4, 3, 2, 1, 5, 4, 1, 2] / 8

    env = make(paper_network(seed=4))
    resets = [{}, {}, {}, {"seed": 9}, {}, {}, {"options": {"run": 1}}]
    played = [-episode(env, **reset)[2].mean() for reset in resets]
    assert played == pytest.approx([*expected(4), *expected(9), expected(9)[1]])
    assert len(set(played)) == 6


def test_under_a_lead_the_rewards_come_late_and_the_last_step_brings_the_rest():
    network = {"sources": 2, "channels": 1, "generation": {"periodic": 1}, "grant_lead": 2}
    env = make({"slots": 5, "warmup": 3, "network": network | {"delay": 100}})
    _, infos, rewards = episode(env)  # nothing arrives, so each age is its slot's number
    assert [info["view"].slot for info in infos[:-1]] == [4, 5, 6, 7, 8]
    assert rewards.tolist() == [0, 0, -4, -5, -6 - 7 - 8]


def test_the_observation_is_the_view_scaled_as_the_manual_says():
    observations, infos, _ = episode(make())
    view, columns = infos[40]["view"], observations[40].T
    half = 4 * 8 / 2
    ages = {
        Feature.SOURCE_AGE: view.source_age,
        Feature.DESTINATION_AGE: view.destination_age,
        Feature.ACKNOWLEDGED_AGE: 41 - view.acknowledged,
        Feature.DELAY: np.full(8, 5),
    }
    expected = {feature: age / (age + half) for feature, age in ages.items()} | {
        Feature.UPLINK_NOW: np.arange(1, 9) / 8,
        Feature.PRIORITY: np.array([4, 3, 2, 1, 5, 4, 1, 2]) / 5,
        Feature.DOWNLINK_RELIABILITY: np.full(8, 0.8),
        Feature.GENERATION_RATE: np.full(8, 1 / 3),
    }
    assert columns == pytest.approx(np.array([expected[f] for f in range(len(columns))]), abs=1e-6)


def test_only_an_oracle_sees_the_truth():
    """Without feedback, a station cannot tell how good the downlink really is."""

    def played(downlink, oracle):
        changes = {"network__downlink_reliability": downlink, "network__feedback_delay": "none"}
        experiment = paper_network(assumed={"downlink_reliability": 0.8}, **changes)
        observations, infos, rewards = episode(make(experiment, oracle=oracle))
        assert {key for info in infos for key in info} == {"view"}
        return observations, [numbers_of(info["view"]) for info in infos], rewards

    (good, good_views, good_rewards), (bad, bad_views, bad_rewards) = (
        played(downlink, oracle=False) for downlink in (1, 0.2)
    )
    assert (good.tolist(), good_views) == (bad.tolist(), bad_views)
    assert good_rewards.sum() > bad_rewards.sum()
    seen, _, rewards = played(0.2, oracle=True)
    assert seen[..., : bad.shape[-1]].tolist() == bad.tolist()
    scaled = seen[:-1, :, Feature.TRUE_DESTINATION_AGE]
    ages = np.round(16 * scaled / (1 - scaled))
    assert (-ages @ [4, 3, 2, 1, 5, 4, 1, 2] / 8).tolist() == rewards.tolist()


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@given(networks(plain=False), leads, warmups)
@settings(max_examples=10)
def test_a_copy_goes_on_by_itself(copied, network, lead, warmup):
    env = make({"slots": 40, "warmup": warmup, "network": network | {"grant_lead": lead}})
    actions = np.random.default_rng(0).random((40, network["sources"]))

    def played(env, actions):
        steps = map(env.step, actions)
        return [
            (seen.tolist(), reward, numbers_of(info["view"])) for seen, reward, *_, info in steps
        ]

    env.reset()
    played(env, actions[:10])
    twin = copied(env)
    expected = played(env, actions[10:])
    env.reset()  # which frees the original's memory
    assert played(twin, actions[10:]) == expected


def test_changing_what_a_step_returned_changes_no_run():
    def spoiling(observation, view):
        weights = max_weight(view)
        for array in (observation, *view):
            if isinstance(array, np.ndarray):
                array[...] = 0
        return weights

    assert episode(make(), spoiling)[2].tolist() == episode(make())[2].tolist()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (0.5, r"shape \(\). Give \(8,\)"),
        (np.zeros((1, 8)), r"shape \(1, 8\)"),
        ([0] * 7 + [np.nan], "NaN, so nothing was played"),
        ("fast", "no array of numbers"),
    ],
)
def test_a_bad_action_is_refused_and_the_episode_goes_on(action, message):
    env = make().unwrapped

    def trying(_, view):
        with pytest.raises(InputError, match=message):
            env.step(action)
        return max_weight(view)

    assert episode(env, trying)[2].tolist() == episode(make())[2].tolist()


def test_a_step_needs_an_episode():
    env = make().unwrapped
    for prepare in (lambda: None, lambda: episode(env), lambda: (env.reset(), env.close())):
        prepare()
        with pytest.raises(ResetNeeded):
            env.step(np.zeros(8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give experiment="),
        ({"experiment": EXPERIMENTS / "paper/figure-4a.yaml"}, "sweeps 17 .*uplink_reliability"),
        ({"experiment": EXPERIMENTS / "live-sensor.yaml"}, "Live traffic needs agents"),
        ({"experiment": QUICKSTART, "backend": "agent"}, "agents"),
        ({"experiment": QUICKSTART, "backend": "sim", "lab": "lab.yaml"}, "runs on agents"),
    ],
)
def test_what_cannot_be_played_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gymnasium.make(NAME, **options)


def test_a_pinned_sweep_is_one_network():
    pinned = load(EXPERIMENTS / "paper/figure-4a.yaml", {"network.uplink_reliability": 0.5})
    assert make(pinned).reset()[1]["view"].uplink_reliability.tolist() == [0.5] * 8


@pytest.mark.parametrize(
    "reset", [{"seed": -1}, {"seed": 2**63}, {"options": {"run": 0.5}}, {"options": {"runs": 1}}]
)
def test_a_bad_reset_is_refused(reset):
    with pytest.raises(InputError, match="Give"):
        make().reset(**reset)


def test_noise_that_no_modem_would_hear_is_warned_of():
    with pytest.warns(UserWarning, match="snr_db has no effect"):
        make(paper_network(radio__snr_db=3))


@pytest.mark.slow
def test_it_plays_alike_without_the_compiler():
    code = (
        "from tests.support.gym import *\n"
        "print(episode(make(paper_network(warmup=5, network__grant_lead=2)))[2].tolist())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        text=True,
    )
    compiled = episode(make(paper_network(warmup=5, network__grant_lead=2)))[2]
    assert printed.strip() == str(compiled.tolist())
