"""The environment on real agent processes gives the simulation's episodes, and lets them go."""

import numpy as np
import psutil
import pytest

from aoi_testbed import run
from tests.support.agents import running, write_lab
from tests.support.gym import episode, make, max_weight, paper_network

pytestmark = pytest.mark.slow
NETWORK = {"sources": 4, "channels": 2, "delay": 2, "generation": {"uniform": [2, 4]}}


def assert_plays_as_the_simulation(env, experiment, **options):
    simulated = make(experiment, **options)
    for each in (env, simulated):  # an episode that is abandoned
        each.reset(seed=3)
        each.step(np.ones(each.action_space.shape))
    for _ in range(2):
        observations, infos, rewards = episode(env)
        expected_observations, _, expected_rewards = episode(simulated)
        assert rewards.tolist() == expected_rewards.tolist()
        assert observations.tolist() == expected_observations.tolist()
        assert infos[-1]["details"]["agents"]


@pytest.mark.parametrize(
    ("backend", "lead"),
    [("agents", 0), ("agents", 3), pytest.param("gnuradio", 0, marks=pytest.mark.gnuradio)],
)
def test_local_agents_play_the_simulations_episodes_and_end_with_close(backend, lead):
    experiment = paper_network(30, warmup=5, network__grant_lead=lead)
    before = set(psutil.Process().children(recursive=True))
    with make(experiment, backend=backend, oracle=True) as env:
        assert_plays_as_the_simulation(env, experiment, oracle=True)
        env.reset()  # it is closed in the middle of an episode
        assert set(psutil.Process().children(recursive=True)) > before
    assert set(psutil.Process().children(recursive=True)) <= before
    env.close()


@pytest.mark.parametrize("keys", [{"network__queue": "none"}, {"network__grant_lead": 3}])
def test_agents_leave_the_same_channels_idle_and_pay_the_same(keys):
    experiment = paper_network(40, network__transmission_cost=50, **keys)
    rewards = []
    for backend in ("sim", "agents"):
        with make(experiment, backend=backend, idle=True) as env:
            rewards.append(episode(env, lambda _, view: max_weight(view) - 300)[-1].tolist())
    assert rewards[0] == rewards[1]


def test_a_lab_plays_them_too_and_is_free_after_close(tmp_path):
    experiment = paper_network(30, network=NETWORK)
    with running(write_lab(tmp_path)) as lab:
        with make(experiment, lab=lab.path) as env:
            assert_plays_as_the_simulation(env, experiment)
        assert run(experiment, lab=lab.path).complete


def test_an_episode_that_lost_an_agent_says_so(tmp_path):
    with (
        running(write_lab(tmp_path)) as lab,
        make(paper_network(30, network=NETWORK), lab=lab.path) as env,
    ):

        def act(_, view):
            if view.slot == 10:
                list(lab.agents.values())[-1].kill()
            return max_weight(view)

        with pytest.warns(UserWarning) as caught:  # noqa: PT030
            episode(env, act)
    assert any("disturbed this episode" in str(warning.message) for warning in caught)
