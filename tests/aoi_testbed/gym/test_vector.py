"""The vector environment plays as Gymnasium's own `SyncVectorEnv` of single ones does."""

import copy
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

from aoi_testbed import InputError, run
from aoi_testbed.gym.vector import AoiVectorEnv
from tests.support.gym import NAME, make, max_weight, numbers_of, paper_network
from tests.support.paths import ROOT


def make_vec(experiment=None, count=3, **options):
    return gymnasium.make_vec(NAME, count, experiment=experiment or paper_network(), **options)


def assert_same_info(ours, theirs):
    assert ours.keys() == theirs.keys()
    assert ours["_view"].tolist() == theirs["_view"].tolist()
    for index in np.flatnonzero(ours["_view"]):
        expected = numbers_of(theirs["view"][index])
        assert {name: ours["view"][index][name].tolist() for name in expected} == expected
    if "final_obs" in ours:
        for key in ("_final_obs", "_final_info"):
            assert ours[key].tolist() == theirs[key].tolist()
        np.testing.assert_equal(list(ours["final_obs"]), list(theirs["final_obs"]))
        assert_same_info(ours["final_info"], theirs["final_info"])


def assert_same(ours, theirs):
    for mine, other in zip(ours[:-1], theirs[:-1], strict=True):
        np.testing.assert_array_equal(mine, other, strict=True)
    assert_same_info(ours[-1], theirs[-1])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("lead", "warmup", "cost"), [(0, 0, 0), (3, 9, 50)])
def test_it_plays_as_gymnasiums_own_does(mode, lead, warmup, cost):
    experiment = paper_network(
        7, warmup=warmup, network__grant_lead=lead, network__transmission_cost=cost
    )
    rules = dict.fromkeys(("oracle", "idle"), cost > 0)
    ours = make_vec(experiment, **rules, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: make(experiment, **rules)] * 3, autoreset_mode=mode)
    assert isinstance(ours, AoiVectorEnv)
    assert ours.metadata["autoreset_mode"] is mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space

    def reset(mask=None, **seed):
        options = {} if mask is None else {"reset_mask": np.array(mask)}
        return [env.reset(options=dict(options), **seed) for env in (ours, theirs)]

    returned, ends = [reset(seed=11)], 0
    for step, actions in enumerate(np.random.default_rng(0).uniform(-4, 1, (40, 3, 8))):
        returned.append([ours.step(actions), theirs.step(actions)])
        truncated = returned[-1][0][3]
        ends += truncated.sum()
        if mode is AutoresetMode.DISABLED and truncated.any():
            returned.append(reset(truncated))
        if step == 2:  # so that the episodes end at different steps
            returned.append(reset([False, True, False]))
        if step == 22:
            returned.append(reset(seed=[5, None, 5]))
    assert ends >= 12
    for pair in returned:  # only now, so that an array that was used again would show
        assert_same(*pair)


def test_gymnasiums_wrappers_count_each_episodes_ewsaoi():
    envs = RecordEpisodeStatistics(make_vec(paper_network(seed=20)))
    _, info = envs.reset()
    for _ in range(60):
        *_, info = envs.step(max_weight(info["view"]))
    results = [run(paper_network(seed=seed), workers=1) for seed in (20, 21, 22)]
    expected = [result.summary()["ewsaoi"].item() for result in results]
    assert -info["episode"]["r"] / info["episode"]["l"] == pytest.approx(expected)


def test_its_info_can_be_made_a_list():
    _, infos = DictInfoToList(make_vec()).reset()
    assert [(info["view"].slot, info["view"].priority[4]) for info in infos] == [(1, 5)] * 3


def test_a_bad_action_moves_no_environment():
    envs, actions = make_vec(), np.zeros((3, 8))
    envs.reset()
    with pytest.raises(InputError, match=r"shape \(8,\). Give \(3, 8\)"):
        envs.step(actions[0])
    with pytest.raises(InputError, match="NaN"):
        envs.step(actions + np.array([[0], [0], [np.nan]]))
    assert envs.step(actions)[-1]["view"].slot.tolist() == [2, 2, 2]


def test_infinite_weights_count_as_in_a_single_one_and_an_ended_episodes_are_ignored():
    ours = make_vec(paper_network(20))
    theirs = SyncVectorEnv([lambda: make(paper_network(20))] * 3)
    assert_same(ours.reset(seed=1), theirs.reset(seed=1))
    choices = [-np.inf, np.inf, 1], (20, 3, 8)
    for actions in np.random.default_rng(0).choice(*choices, p=[0.8, 0.1, 0.1]):
        assert_same(ours.step(actions), theirs.step(actions))
    ignored = np.full((3, 8), np.nan)
    assert_same(ours.step(ignored), theirs.step(ignored))


def test_a_step_needs_an_episode():
    envs, actions = make_vec(paper_network(1), autoreset_mode="Disabled"), np.zeros((3, 8))
    with pytest.raises(ResetNeeded):
        envs.step(actions)
    with pytest.raises(ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False, False])})
    envs.reset()
    envs.step(actions)
    with pytest.raises(ResetNeeded, match="environment 0 is over"):
        envs.step(actions)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: make_vec(backend="agents"), "Use gymnasium.make"),
        (lambda: make_vec(lab="lab.yaml"), "Use gymnasium.make"),
        (lambda: make_vec(count=0), "1 or more"),
        (lambda: make_vec(autoreset_mode="never"), "NextStep"),
        (lambda: make_vec().reset(seed=[1, 2]), "2 seeds"),
        (lambda: make_vec().reset(seed=1.5), "whole number"),
        (lambda: make_vec().reset(options={"reset_mask": [0, 1, 0]}), "3 booleans"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_sharing_the_environments_among_threads_changes_nothing(mode):
    experiment = paper_network(150, warmup=3, network__grant_lead=2)
    pair = [make_vec(experiment, 100, workers=each, autoreset_mode=mode) for each in (1, 3)]
    for envs in pair:
        envs.reset(seed=3)
    for step, actions in enumerate(np.random.default_rng(0).random((320, 100, 8))):
        if step == 200:
            pair[1] = copy.deepcopy(pair[1])
        (*alone, info), (*together, other) = (envs.step(actions) for envs in pair)
        np.testing.assert_equal(together, alone)
        assert (info["view"] == other["view"]).all()


@pytest.mark.parametrize("workers", [0, 1.5, "2"])
def test_workers_is_a_count(workers):
    with pytest.raises(InputError, match=r"workers is .* Give a whole number"):
        make_vec(workers=workers)


@pytest.mark.slow
def test_no_step_waits_for_the_compiler(tmp_path):
    """There Ctrl-C could leave some environments stepped, and others not."""
    program = """
import gymnasium, numpy as np, pickle, sys
from pathlib import Path
from numba.core import event
from tests.support.gym import NAME, paper_network
if (saved := Path(sys.argv[1])).exists():
    envs = pickle.loads(saved.read_bytes())
else:
    experiment = paper_network(warmup=5, network__queue="none", network__grant_lead=3)
    envs = gymnasium.make_vec(NAME, 64, experiment=experiment, workers=2)
    envs.reset()
    saved.write_bytes(pickle.dumps(envs))
with event.install_recorder("numba:compiler_lock") as waits:
    for actions in np.random.default_rng(0).random((50, 64, 8)):
        envs.step(actions)
print(len(waits.buffer))
"""
    command = [sys.executable, "-c", program, tmp_path / "envs"]
    assert [int(subprocess.check_output(command, cwd=ROOT)) for _ in ("new", "loaded")] == [0, 0]
