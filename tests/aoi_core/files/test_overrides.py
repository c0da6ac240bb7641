"""`--set` against a sweep: a label describes what ran, and no override is ignored."""

import copy
import itertools
import json
import random

import pytest

from aoi_testbed import InputError, load
from aoi_testbed.cli.flags import load_with_flags
from tests.support.paths import ROOT
from tests.support.sweeps import SMALL, cli, small, write

FIGURE_3B = ROOT / "experiments/paper/figure-3b.yaml"
LAWS = {"periodic", "bernoulli", "uniform", "pmf", "gilbert_elliott", "outcomes"}


def bursty(bad, good=0.9):
    return {"gilbert_elliott": {"good": good, "bad": bad, "to_bad": 0.1, "to_good": 0.2}}


def network(**changes):
    return {"sources": 2, "channels": 1, "generation": {"periodic": 2}} | changes


# Values are spelled as a resolved experiment spells them, so that they can be looked up in one.
CHOICES = {
    "seed": [1, 2, 3],
    "runs": [1, 2],
    "policies": [["mw-e"], ["mw-f", "randomized"], ["whittle"]],
    "network": [network(), network(delay=4), network(generation={"bernoulli": 0.5}, sources=3)],
    "network.delay": [1, 2, {"uniform": [1, 3]}],
    "network.delay.uniform": [[1, 3], [2, 5]],
    "network.delay.pmf": [{"1": 0.5, "2": 0.5}, {"1": 0.25, "4": 0.75}],
    "network.generation": [{"periodic": 3}, {"bernoulli": 0.25}, {"uniform": [2, 6]}],
    "network.generation.periodic": [3, 4, 5],
    "network.generation.bernoulli": [0.25, 0.5],
    "network.generation.uniform": [[2, 6], [3, 4]],
    "network.uplink_reliability": [bursty(0.1), bursty(0.2), bursty(0.2, good=0.8), 0.5],
    "network.uplink_reliability.outcomes": ["011", "11", "0011"],
    "network.uplink_reliability.gilbert_elliott.bad": [0.1, 0.3],
    "network.uplink_reliability.gilbert_elliott.good": [0.7, 0.8],
    "assumed": [{"priority": 2}, {"generation": {"periodic": 7}}, {"generation": {"periodic": 8}}],
    "assumed.generation": [{"periodic": 7}, {"bernoulli": 0.125}],
    "assumed.generation.periodic": [8, 9],
    "assumed.generation.bernoulli": [0.125, 0.75],
    "radio": [{"snr_db": 5}, {"snr_db": 6, "adc_bits": 8}, {"snr_db": 7, "adc_bits": 8}],
    "radio.snr_db": [5, 10],
    "radio.fading": ["rayleigh", {"rician": 2}],
    "radio.fading.rician": [2, 3],
}
BASE = {"slots": 10, "network": network(uplink_reliability=bursty(0.05))}


def put(document, key, value):
    """The manual's rule on plain dictionaries: naming one law replaces the other."""
    place = document = copy.deepcopy(document)
    *outer, last = key.split(".")
    for part in (*outer, last):
        if part in LAWS:
            for other in set(place) - {part}:
                del place[other]
        if part is not last:
            if not isinstance(place.get(part), dict):
                place[part] = {}
            place = place[part]
    place[last] = copy.deepcopy(value)
    return document


def holds(document, key, value):
    """Whether `value` is there. A section may have more keys than were given."""
    for part in key.split("."):
        document = document.get(part) if isinstance(document, dict) else None
    if key in ("network", "assumed", "radio"):
        return all(holds(document, inner, item) for inner, item in value.items())
    return document == value


def interfere(key, other):
    parts = itertools.zip_longest(key.split("."), other.split("."))
    first = next(((a, b) for a, b in parts if a != b), (None, None))
    return None in first or set(first) <= LAWS


def random_case(rng):
    """A sweep as groups of columns, and overrides, mostly of keys near the swept ones."""
    keys = rng.sample(list(CHOICES), rng.randint(1, 3))
    groups = []
    while keys:
        size = rng.randint(1, len(keys))
        count = rng.randint(2, min(len(CHOICES[key]) for key in keys[:size]))
        groups.append({key: rng.sample(CHOICES[key], count) for key in keys[:size]})
        keys = keys[size:]
    met, overrides = [key for group in groups for key in group], []
    for _ in range(rng.randint(0, 4)):
        near = [key for key in CHOICES if any(interfere(key, other) for other in met)]
        met.append(key := rng.choice(near if rng.random() < 0.8 else list(CHOICES)))
        overrides.append((key, rng.sample(CHOICES[key], rng.choice([1, 1, 2]))))
    return groups, overrides


def expected_documents(groups, overrides):
    """Write out every point of the file, then change each by each override in turn."""
    documents = [BASE]
    for group in groups:
        rows = [dict(zip(group, row, strict=True)) for row in zip(*group.values(), strict=True)]
        documents = [with_all(document, row) for document in documents for row in rows]
    for key, values in overrides:
        documents = [put(document, key, value) for document in documents for value in values]
    return list({json.dumps(document, sort_keys=True): document for document in documents}.values())


def with_all(document, row):
    for key, value in row.items():
        document = put(document, key, value)
    return document


def loaded(rng, groups, overrides, path):
    def typed(key):
        return rng.choice([str, str, str.upper, str.title])(key)

    def retyped(value):
        if not isinstance(value, dict):
            return [retyped(item) for item in value] if isinstance(value, list) else value
        return {typed(key): retyped(item) for key, item in value.items()}

    sweep = {key: values for group in groups if len(group) == 1 for key, values in group.items()}
    sweep["together"] = [group for group in groups if len(group) > 1]
    path.write_text(json.dumps(retyped(BASE | {"sweep": sweep})))
    pairs = [(k, v[0]) if len(v) == 1 else (f"sweep.{k}", v) for k, v in overrides]
    return load_with_flags(path, [f"{typed(k)}={json.dumps(retyped(v))}" for k, v in pairs])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_overrides_change_every_point_and_labels_say_what_ran(seed, tmp_path):
    rng, checked = random.Random(seed), 0
    for _ in range(100):
        case = groups, overrides = random_case(rng)
        swept = [key for group in groups for key in group]
        if any(itertools.starmap(interfere, itertools.combinations(swept, 2))):
            with pytest.raises(InputError, match="overlap"):
                loaded(rng, *case, tmp_path / "e.yaml")
            continue
        try:
            alone = {load(document).points[0].scenario for document in expected_documents(*case)}
        except InputError:  # such as half of a Gilbert-Elliott channel
            alone = None
        try:
            points = loaded(rng, *case, tmp_path / "e.yaml").points
        except InputError:
            assert alone is None, case
            continue
        assert alone is None or {point.scenario for point in points} == alone, case
        for point in points:
            ran = point.scenario.to_document() | {"assumed": point.scenario.assumed.to_document()}
            assert all(holds(ran, key, value) for key, value in point.values.items()), case
            for index, (key, values) in enumerate(overrides, 1):
                if not any(interfere(key, later) for later, _ in overrides[index:]):
                    assert any(holds(ran, key, value) for value in values), case
        checked += 1
    assert checked > 50


def labels(experiment):
    return [point.values for point in experiment.points]


def test_another_law_pins_the_axis_of_figure_3b(caplog):
    (point,) = load_with_flags(FIGURE_3B, ["network.generation.periodic=9"]).points
    assert point.values == {}
    assert point.scenario.network.to_document()["generation"] == {"periodic": 9}
    assert caplog.messages == [
        "--set network.generation.periodic: note: this decides network.generation, "
        "which is no longer swept."
    ]


def test_a_key_inside_swept_values_shows_in_their_labels():
    key = "network.uplink_reliability"
    sweep = {key: [bursty(0.1), bursty(0.2), bursty(0.2, good=0.8)]}
    experiment = load(SMALL | {"sweep": sweep}, {f"{key}.gilbert_elliott.good": 1})
    assert labels(experiment) == [{key: bursty(0.1, good=1)}, {key: bursty(0.2, good=1)}]


def test_the_later_override_wins_and_says_so(caplog):
    swept = small(network__delay=9, sweep__network__delay=[2, 3])
    assert labels(swept) == [{"network.delay": 2}, {"network.delay": 3}]
    (pinned,) = small(sweep__network__delay=[2, 3], network__delay=9).points
    assert pinned.scenario.network.sources[0].delay.mean == 9
    assert labels(small(sweep__seed=[1, 2], sweep=None)) == [{}]
    assert ["is replaced by the later" in message for message in caplog.messages] == [True] * 3


def test_a_replaced_axis_keeps_its_place():
    sweep = {"seed": [1], "together": {"runs": [1], "slots": [5]}, "network.delay": [1]}
    changes = {"sweep.seed": [2], "sweep.together": {"network.channels": [2]}}
    (values,) = labels(load(SMALL | {"sweep": sweep}, changes))
    assert list(values.items()) == [("seed", 2), ("network.channels", 2), ("network.delay", 1)]


@pytest.mark.parametrize("changes", [{"sweep": None}, {"seed": 4}, {"sweep.seed": [4]}])
def test_an_override_mends_a_bad_axis(changes):
    assert len(load(SMALL | {"sweep": {"seed": "1..9"}}, changes).points) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network.generation.bernouli": 0.5}, "Did you mean `bernoulli`"),
        ({"delay": 3}, "`network.delay`"),
        ({"sweep.delay": [3]}, "`network.delay`"),
        ({"sweep.together.seed": [1, 2]}, "Set all of `sweep.together`"),
    ],
)
def test_a_mistaken_override_is_not_lost_under_the_sweep(changes, message):
    with pytest.raises(InputError, match=message):
        load(SMALL | {"sweep": {"network.generation.periodic": [2, 3]}}, changes)


@pytest.mark.slow
def test_a_note_reaches_the_terminal_and_leaves_the_json_clean(tmp_path):
    path = write(tmp_path, sweep={"network.generation.bernoulli": [0.1, 0.2]})
    done = cli("bounds", path, "--set", "network.generation.periodic=9", "--json")
    assert "network.generation.bernoulli, which is no longer swept" in done.stderr
    assert "bernoulli" not in json.dumps(json.loads(done.stdout))
