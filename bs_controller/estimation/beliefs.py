"""What is believed of one source just after a reception, and how the next one changes it.

Everything is kept as an age relative to the belief's own slot, so nothing loses precision as
time goes on. Periodic and Bernoulli sources need only the two means: what is seen next does not
depend on the rest. Any other law needs a window of `renewal` cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_core.arrays import Floats, Index, copy_of, few_remembered, record, row, varying
from aoi_core.compiling.branches import choose, seldom
from aoi_core.compiling.kernels import at, inner, kernel
from aoi_core.compiling.lanes import Lanes, first_of, four, lanes
from aoi_core.compiling.references import by_reference
from aoi_core.model.laws import Bernoulli, Law, is_fixed
from bs_controller.estimation import geometric, renewal
from bs_controller.estimation.renewal import Cells, Chain, Window

Record = Any  # one row of a structured array; kernels read its fields as attributes

PERIODIC, BERNOULLI, RENEWAL, _MIXED = range(4)
FORECAST_SLOTS = 8  # as many as `renewal.mean_ages` gives
_NEGLIGIBLE = 1e-200

LAW = record(
    [("kind", "i8"), ("rate", "f8"), ("log_idle", "f8"), *((name, "i8") for name in Chain._fields)]
)
BELIEF = record(
    [
        ("slot", "i8"),
        ("age", "f8"),  # E[slot − τS]; not kept up for a RENEWAL law
        ("lag", "f8"),  # E[slot − τD], counting the packets on their way
        ("start", "i8"),  # of its own cells
        ("low", "i8"),  # the possible ages are low … low + count − 1
        ("count", "i8"),
    ]
)

# Each source has three beliefs.
SETTLED = 0  # at the last reception whose acknowledgement has come or is overdue
LATEST = 1  # at the last reception
OUTLOOK = 2  # LATEST, carried on through a silence longer than the tables reach


@varying("tables")
class Beliefs(NamedTuple):
    laws: np.ndarray  # (N,) of LAW
    beliefs: np.ndarray  # (N, 3) of BELIEF
    tables: Floats
    cells: Cells
    # What all the laws have in common. A tailored loop leaves out what these rule out.
    kind: int  # or _MIXED
    horizon: int
    is_narrow: bool  # they are RENEWAL laws whose windows have four cells at most

    @classmethod
    def initial(cls, laws: Sequence[Law]) -> Beliefs:
        return _initial(tuple(laws)).copy()

    def copy(self) -> Beliefs:
        """With beliefs of its own. The laws and their tables never change."""
        cells = Cells(self.cells.weight.copy(), self.cells.lag.copy())
        return self._replace(beliefs=copy_of(self.beliefs), cells=cells)


@few_remembered
def _initial(laws: tuple[Law, ...]) -> Beliefs:
    table, tables = _law_table(laws)
    spans = np.where(table["kind"] == RENEWAL, -(-table["span"] // 4) * 4, 0)
    scratch = 2 * int(spans.max()) + 4
    beliefs, total = np.zeros((len(laws), 3), BELIEF), int(spans.sum())
    starts, before = beliefs["start"], np.cumsum(spans) - spans
    starts[:, SETTLED] = scratch + 2 * before
    starts[:, LATEST] = starts[:, SETTLED] + spans
    starts[:, OUTLOOK] = scratch + 2 * total + before  # apart, since few slots need them
    kinds = set(table["kind"].tolist())
    new = Beliefs(
        laws=table,
        beliefs=beliefs,
        tables=tables,
        cells=Cells(*np.zeros((2, scratch + 3 * total + 4))),
        kind=min(kinds) if len(kinds) == 1 else _MIXED,
        horizon=int(table["horizon"].max()),
        is_narrow=bool((spans == 4).all()),
    )
    _start(by_reference(new))
    return new


def _law_table(laws: Sequence[Law]) -> tuple[np.ndarray, Floats]:
    distinct = dict.fromkeys(laws)
    spans = [law.high for law in distinct if not (isinstance(law, Bernoulli) or is_fixed(law))]
    horizon = min(256, max(32, 2**18 // max(1, sum(spans))))
    rows: dict[Law, tuple[float, ...]] = {}
    tables, size = [np.zeros(0)], 0
    for law in distinct:
        if isinstance(law, Bernoulli):
            log_idle = math.log1p(-law.rate)
            rows[law] = row(
                LAW, kind=BERNOULLI, rate=law.rate, log_idle=log_idle, span=1, survival=size
            )
            tables.append(geometric.tables_of(law.rate))
            size += len(tables[-1])
        elif is_fixed(law):
            rows[law] = row(LAW, kind=PERIODIC, span=law.high, mean_age=size)
            last = max(law.high - FORECAST_SLOTS, 0)  # the ages at the end of a period, and beyond
            tables.append(np.arange(last, last + 2.0 * FORECAST_SLOTS) % law.high)
            size += len(tables[-1])
        else:
            chain = renewal.chain_at(size, law.high, horizon)
            rows[law] = row(LAW, kind=RENEWAL, **chain._asdict())
            tables.append(renewal.tables_of(law, horizon))
            size += len(tables[-1])
    return np.array([rows[law] for law in laws], LAW), np.concatenate(tables)


@kernel
def _start(state: Beliefs) -> None:
    """In slot 0, a packet as old as can be: it must give way to a new one in slot 1."""
    for source in range(len(state.laws)):
        law = law_of(state, source)
        for which in (SETTLED, LATEST):
            pin(state, law, state.beliefs[source, which], 0, law.span - 1, 0.0)


class _Law(NamedTuple):
    """A row of `Beliefs.laws`."""

    kind: int
    rate: float
    log_idle: float
    span: int
    horizon: int
    survival: int
    arrival: int
    mean_age: int


@inner
def law_of(state: Beliefs, source: Index) -> _Law:
    law = state.laws[source]
    kind, span = law.kind if state.kind == _MIXED else state.kind, _cells(state, law.span)
    return _Law(
        kind, law.rate, law.log_idle, span, state.horizon, law.survival, law.arrival, law.mean_age
    )


@inner
def _cells(state: Beliefs, count: int) -> int:
    """`count`, from which the compiler can tell that one turn of four cells will do."""
    return min(count, 4) if state.is_narrow else count


@inner
def chain_of(law: Record) -> Chain:
    return Chain(law.span, law.horizon, law.survival, law.arrival, law.mean_age)


@inner
def window_of(state: Beliefs, belief: Record) -> Window:
    return Window(belief.start, belief.low, _cells(state, belief.count))


@inner
def pin(state: Beliefs, law: Record, belief: Record, slot: int, age: int, lag: float) -> None:
    """Make `belief` certain of the packet's age, or of the nearest age that the law allows."""
    if law.kind != BERNOULLI:
        age = min(age, law.span - 1)
    belief.slot, belief.age, belief.lag, belief.low, belief.count = slot, age, lag, age, 1
    if law.kind == RENEWAL:
        weight = 1.0 / state.tables[at(law.survival + age)]
        state.cells.weight[four(belief.start)] = lanes(weight, 0, 0, 0)
        state.cells.lag[four(belief.start)] = lanes(weight * lag, 0, 0, 0)


@inner
def allows(state: Beliefs, law: Record, belief: Record, age: int) -> bool:
    """Whether the packet can be `age` slots old."""
    if not belief.low <= age < belief.low + belief.count:
        return False
    return law.kind != RENEWAL or state.cells.weight[at(belief.start + age - belief.low)] > 0


@inner
def foresees(state: Beliefs, law: Record, belief: Record, reception: Record, age: int) -> bool:
    """A quick test for a new packet of a renewal source: if True, `receive` and `allows` hold."""
    gap = reception.slot - belief.slot
    if law.kind != RENEWAL or reception.repeated or age >= min(gap, law.span) or gap > law.horizon:
        return False
    tables, window = state.tables, window_of(state, belief)
    weight = renewal.least_generated(tables, state.cells, chain_of(law), window, gap, age)
    return weight * tables[at(law.survival + age)] > _NEGLIGIBLE


@inner
def copy(state: Beliefs, law: Record, old: Record, new: Record) -> None:
    new.slot, new.age, new.lag, new.low, new.count = old.slot, old.age, old.lag, old.low, old.count
    if law.kind == RENEWAL:
        _copy_cells(state.cells, window_of(state, old), new.start)


@inner
def _copy_cells(cells: Cells, window: Window, start: int) -> None:
    j = 0
    while j < window.count:
        old, new = four(window.start + j), four(start + j)
        cells.weight[new], cells.lag[new] = cells.weight[old], cells.lag[old]
        j += 4


@inner
def receive(
    state: Beliefs, law: Record, belief: Record, slot: int, repeated: bool, delivery: float
) -> bool:
    """Move `belief` on to a reception, which reaches the destination with chance `delivery`.

    Returns whether the law allows the observation. If not, the observation wins.
    """
    gap, of_nothing = slot - belief.slot, repeated and belief.slot == 0
    repeated = repeated and not of_nothing
    if law.kind == RENEWAL:
        possible = _receive_renewal(state, law, belief, gap, repeated, delivery)
    else:
        possible = True
        if law.kind == PERIODIC:
            possible = _receive_periodic(law, belief, gap, repeated)
        else:
            _receive_bernoulli(state, law, belief, gap, repeated)
        belief.lag = delivery * belief.age + (1 - delivery) * (belief.lag + gap)
    belief.slot = slot
    return possible and not of_nothing


@inner
def _receive_periodic(law: Record, belief: Record, gap: int, repeated: bool) -> bool:
    age = belief.low + gap
    possible = repeated == (age < law.span)
    # Otherwise shift the phase as little as explains it: a packet is overdue, or just came.
    age = _phase(age, law) if possible else (law.span - 1) * repeated
    belief.age, belief.low = age, age
    return possible


@inner
def _phase(age: int, law: Record) -> int:
    """`age` modulo the period. It is seldom two periods, and dividing is slow."""
    age = choose(age < law.span, age, age - law.span)
    return age if 0 <= age < law.span else age % law.span


@inner
def _receive_bernoulli(
    state: Beliefs, law: Record, belief: Record, gap: int, repeated: bool
) -> None:
    steady = (1 - law.rate) / law.rate
    if belief.slot == 0:  # slot 1 generated for certain, so a first packet tells nothing
        belief.age = -steady * math.expm1((gap - 1) * law.log_idle)
        belief.low, belief.count = 0, gap
    elif repeated:
        belief.age += gap
        belief.low += gap
    else:
        belief.age = geometric.fresh_age(state.tables, law, gap)
        belief.low, belief.count = 0, gap


@inner
def _receive_renewal(
    state: Beliefs, law: Record, belief: Record, gap: int, repeated: bool, delivery: float
) -> bool:
    tables, cells, chain = state.tables, state.cells, chain_of(law)
    if repeated:
        kept = renewal.aged(chain, window_of(state, belief), gap)
    else:
        kept = renewal.replaced(tables, cells, chain, window_of(state, belief), gap)
    if state.is_narrow:  # from one fixed place, its cells can stay in the processor's registers
        if kept.start:
            _copy_cells(cells, kept, 0)
        kept = Window(0, kept.low, _cells(state, kept.count))
    mass = renewal.mass(tables, cells, chain, kept)
    possible = mass > _NEGLIGIBLE
    if seldom(not possible):
        kept = _recovered(cells, chain, belief.lag, gap, repeated)
        mass = renewal.mass(tables, cells, chain, kept)
    scale, mean_lag, j = 1 / mass, renewal.ZERO, 0
    while j < _cells(state, kept.count):
        old, new, age = four(kept.start + j), four(belief.start + j), kept.low + j
        weight = first_of(cells.weight[old], kept.count - j) * scale
        waited = first_of(cells.lag[old], kept.count - j) * scale + gap * weight
        lag = delivery * (age + lanes(0, 1, 2, 3)) * weight + (1 - delivery) * waited
        cells.weight[new], cells.lag[new] = weight, lag
        mean_lag = renewal.expected(mean_lag, lag, tables, chain, age)
        j += 4
    belief.lag, belief.low, belief.count = mean_lag, kept.low, kept.count
    return possible


@inner
def _recovered(cells: Cells, chain: Chain, lag: float, gap: int, repeated: bool) -> Window:
    """A repeat is as old as the law allows; a new packet came at any time since the last."""
    window = Window(0, chain.span - 1, 1) if repeated else Window(0, 0, min(gap, chain.span))
    for j in range(window.count):
        cells.weight[j], cells.lag[j] = 1.0, lag
    return window


@inner
def forecast(state: Beliefs, source: Index, slot: int, ring: Floats) -> None:
    """ẑ in `slot`, `slot` + 1, … if nothing more is heard, into `ring[slot % 8, source]`."""
    law, belief = law_of(state, source), state.beliefs[source, LATEST]
    gap = slot - belief.slot
    if law.kind == PERIODIC:
        early, late = _periodic_ages(state.tables, law, _phase(belief.low + gap, law))
    elif law.kind == BERNOULLI:
        steady, excess = _bernoulli_mean(state, law, belief, gap)
        early, excess = _four_bernoulli(steady, excess, 1 - law.rate)
        late = _four_bernoulli(steady, excess, 1 - law.rate)[0]
    else:
        belief = _within_tables(state, source, slot, FORECAST_SLOTS)
        window, first = window_of(state, belief), slot - belief.slot
        early, late = renewal.mean_ages(state.tables, state.cells, chain_of(law), window, first)
    _put_four(ring, source, slot, early)
    _put_four(ring, source, slot + 4, late)


@inner
def _periodic_ages(tables: Floats, law: Record, age: int) -> tuple[Lanes, Lanes]:
    """The ages of eight slots from `age` on. Before the table begins, they only rise."""
    into = age - max(law.span - FORECAST_SLOTS, 0)
    start, short = law.mean_age + max(into, 0), min(into, 0)
    return tables[four(start)] + short, tables[four(start + 4)] + short


@inner
def _four_bernoulli(steady: float, excess: float, idle: float) -> tuple[Lanes, float]:
    """The mean ages of four slots from `steady + excess` on, and the excess of the fifth."""
    second = excess * idle
    third = second * idle
    fourth = third * idle
    return steady + lanes(excess, second, third, fourth), fourth * idle


@inner
def _put_four(ring: Floats, source: Index, slot: int, ages: Lanes) -> None:
    """Written out, since a loop would pass the lanes through memory."""
    ring[ring_row(slot), source], ring[ring_row(slot + 1), source] = ages[0], ages[1]
    ring[ring_row(slot + 2), source], ring[ring_row(slot + 3), source] = ages[2], ages[3]


@kernel
def mean_age(state: Beliefs, source: Index, slot: int) -> float:
    """ẑ in `slot` if nothing more is heard. Between receptions, ask for slots in rising order."""
    law, belief = law_of(state, source), state.beliefs[source, LATEST]
    if law.kind == PERIODIC:
        return float((belief.low + slot - belief.slot) % law.span)
    if law.kind == BERNOULLI:
        steady, excess = _bernoulli_mean(state, law, belief, slot - belief.slot)
        return steady + excess
    belief = _within_tables(state, source, slot, 1)
    chain, window = chain_of(law), window_of(state, belief)
    return renewal.mean_age(state.tables, state.cells, chain, window, slot - belief.slot)


@inner
def age_of(state: Beliefs, law: Record, belief: Record) -> float:
    """E[z] in the belief's own slot."""
    if law.kind != RENEWAL:
        return belief.age
    return renewal.mean_age(state.tables, state.cells, chain_of(law), window_of(state, belief), 0)


@inner
def _bernoulli_mean(state: Beliefs, law: Record, belief: Record, gap: int) -> tuple[float, float]:
    """The long-run mean age, and by how much E[z] exceeds it `gap` slots after `belief`."""
    steady = (1 - law.rate) / law.rate
    idle = gap - 1 if belief.slot == 0 else gap
    return steady, (belief.age - steady) * geometric.chance_idle(state.tables, law, idle)


@inner
def _within_tables(state: Beliefs, source: Index, slot: int, count: int) -> Record:
    """A renewal source's belief from which its tables reach `count` slots, from `slot` on."""
    horizon, belief = state.horizon, state.beliefs[source, LATEST]
    if seldom(slot - belief.slot + count > horizon):
        belief = state.beliefs[source, OUTLOOK]
        if slot - belief.slot + count > horizon or belief.count == 0:
            _look_ahead(state, source, slot)
    return belief


@inner
def ring_row(slot: int) -> np.uint64:
    return at(slot & (FORECAST_SLOTS - 1))


@kernel
def look_ahead(state: Beliefs, source: Index, slot: int) -> None:
    """Carry a renewal source's OUTLOOK on to `slot`. A count of 0 marks it as out of date."""
    _look_ahead(state, source, slot)


@inner
def _look_ahead(state: Beliefs, source: Index, slot: int) -> None:
    law, outlook = law_of(state, source), state.beliefs[source, OUTLOOK]
    tables, cells, chain = state.tables, state.cells, chain_of(law)
    if outlook.count == 0:
        copy(state, law, state.beliefs[source, LATEST], outlook)
    while outlook.slot < slot:
        hop = min(law.horizon, slot - outlook.slot)
        window = renewal.drifted(tables, cells, chain, window_of(state, outlook), hop, 0)
        scale = 1 / renewal.mass(tables, cells, chain, window)  # or rounding would pile up
        for j in range(0, window.count, 4):
            new = four(outlook.start + j)
            cells.weight[new] = first_of(cells.weight[four(j)], window.count - j) * scale
            cells.lag[new] = lanes(0, 0, 0, 0)
        outlook.slot, outlook.low, outlook.count = outlook.slot + hop, window.low, window.count
