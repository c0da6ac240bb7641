"""The keys `penalty` and `transmission_cost`, and each f against its definition."""

import math

import numpy as np
import pytest

from aoi_core.errors import InputError
from aoi_core.files.document import Node
from aoi_core.model.penalties import Power, parse_penalty
from aoi_core.model.penalty_kernel import Penalties, penalty_at
from aoi_core.model.scenario import parse_scenario
from aoi_testbed import load

DEFINITIONS = [
    ("linear", lambda h: h),
    ("log", math.log),
    ({"power": 2}, lambda h: h * h),
    ({"power": 0.5}, math.sqrt),
    ({"exponential": 1.1}, lambda h: math.prod([1.1] * h)),
    ({"above": 20}, lambda h: h > 20),
    ({"above": 600}, lambda h: h > 600),
    ({"table": [0, 1, 1, 7.5]}, lambda h: {1: 0, 2: 1, 3: 1}.get(h, 7.5)),
    *(
        ({"control": {"a": a, "noise": 3}}, lambda h, a=a: 3 * sum(a ** (2 * r) for r in range(h)))
        for a in (1.1, -1.1, 1, 1 + 1e-12, 0.5, 0)
    ),
]
AGES = [1, 2, 3, 4, 5, 20, 21, 511, 512, 513, 600, 601, 2000]


def experiment(network=(), **keys):
    shared = {"sources": 2, "channels": 1, "generation": {"periodic": 1}}
    return load({"slots": 10, "network": shared | dict(network), **keys})


def test_numpy_and_the_kernel_follow_the_definitions():
    penalties = [parse_penalty(Node.of(written, "test")) for written, _ in DEFINITIONS]
    compiled = Penalties.of(penalties)
    for source, (written, f) in enumerate(DEFINITIONS):
        expected = pytest.approx([float(f(age)) for age in AGES], rel=1e-11)
        assert penalties[source](AGES).tolist() == expected, written
        assert [penalty_at(compiled, source, age) for age in AGES] == expected, written
        assert penalties[source].to_document() == written


def test_many_distinct_penalties_take_little_memory():
    compiled = Penalties.of([Power(1 + i / 1000) for i in range(1001)])
    assert compiled.values.nbytes < 1e6
    assert [penalty_at(compiled, 1000, age) for age in (3, 400)] == [9, 160_000]


def test_what_a_float_cannot_hold_is_infinite():
    for written in ({"exponential": 2}, {"control": {"a": 2}}):
        assert parse_penalty(Node.of(written, "test"))([2000]) == [np.inf]


@pytest.mark.parametrize(
    ("network", "assumed"),
    [
        ({"penalty": ["log", {"above": 3}], "transmission_cost": 2.5}, {}),
        ({"penalty": "log", "transmission_cost": 2}, {"penalty": "linear", "transmission_cost": 0}),
        ({}, {"penalty": {"power": 2}, "transmission_cost": 1}),
    ],
)
def test_a_scenario_reads_back_equal(network, assumed):
    scenario = experiment(network, assumed=assumed).points[0].scenario
    assert scenario.to_document().get("assumed", {}) == assumed
    assert parse_scenario(Node.of(scenario.to_document(), "stored")) == scenario


def test_the_defaults_are_not_written():
    spelled_out = experiment({"penalty": {"power": 1}, "transmission_cost": 0})
    assert not {"penalty", "transmission_cost"} & set(
        spelled_out.points[0].scenario.network.to_document()
    )


def test_sweeping_one_kind_replaces_another():
    sweep = {"network.penalty.power": [1, 2], "network.transmission_cost": [0, 5]}
    networks = [
        point.scenario.network
        for point in experiment({"penalty": {"above": 3}}, sweep=sweep).points
    ]
    assert [(n.sources[1].penalty, n.transmission_cost) for n in networks] == [
        (Power(exponent), cost) for exponent in (1, 2) for cost in (0, 5)
    ]


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("penalty", "power", "needs a value. Write, say, {power: 2}"),
        ("penalty", "liner", "Did you mean `linear`"),
        ("penalty", "h^2", "Give a penalty: linear, log, {power: 2}"),
        ("penalty", {"log": 2}, "takes no value"),
        ("penalty", {"power": 2, "above": 3}, "names 2 penalties"),
        ("penalty", {"power": 0}, "above 0"),
        ("penalty", {"exponential": 0.1}, "the base b of b^h"),
        ("penalty", {"above": 2.5}, "a whole number"),
        ("penalty", {"table": [1, 3, 2]}, "(item 3) is 2, after 3"),
        ("penalty", {"above": [10, 20]}, "a list of whole penalties"),
        ("penalty", {"table": []}, "the ages 1, 2, 3"),
        ("penalty", {"control": 1.1}, "{a: 1.1, noise: 1}"),
        ("penalty", ["log"] * 3, "has 3 values"),
        ("transmission_cost", -1, "from 0"),
        ("transmission_cost", [1, 2], "for the whole network"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(key, value, said):
    with pytest.raises(InputError, match=f"network.{key}") as caught:
        experiment({key: value})
    assert said in str(caught.value)
