"""Takes each series' own AR(1) out of the state, for the likelihood alone.

If y = z α + e with e[t] = ρ e[t-1] + η, and the series was last seen g periods before, then

    y[t] = ρᵍ y[t-g] + z α[t] − ρᵍ z α[t-g] + ε,    Var ε = Var η · (1 + ρ² + … + ρ²ᵍ⁻²)

and the ε are independent (Reis and Watson, 2010). A few lags of α then replace a state for each
series. A series whose gaps would take too many lags keeps its state.
"""

from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl.data import Observations
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.levels import groupings_of
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, inputs_in, symbols_in

_LEAST_SAVING = 16  # states; fewer do not pay for loadings that differ by row
_FIRST = 0  # in the place of the gap, for a series' first observation


class _SeriesError(NamedTuple):
    """The state of a series' AR(1) error, and the series' loadings on the other states."""

    state: int
    others: dict[int, sp.Expr]


def quasi_differenced(
    structure: Structure, data: Observations, kept: int | None = None
) -> tuple[Structure, Observations] | None:
    """A system with fewer states and the same likelihood, and the data with its inputs. The `kept`
    series stays as it is."""
    if structure.block.n_series < _LEAST_SAVING or data.repeated:
        return None
    errors = {s: x for s, x in _autoregressive_errors(structure).items() if s != kept}
    single = (s for s in errors if data.span is None or (data.span[:, s] == 1).all())
    previous = {series: _previous_rows(data, series) for series in single}
    rows = np.arange(len(data.y))
    gaps = {s: np.where(before < 0, _FIRST, rows - before) for s, before in previous.items()}
    if not (chosen := _worth_it(structure.block, errors, gaps)):
        return None
    inputs = dict(data.inputs)
    for series in chosen:
        before, seen = previous[series], previous[series] >= 0
        inputs[_earlier(series).name] = np.where(seen, data.y[before, series], 0)
        for gap in np.unique(gaps[series]).tolist():
            inputs[_has_gap(series, gap).name] = (gaps[series] == gap) * 1.0
        for symbol in {u for x in errors[series].others.values() for u in inputs_in(x)}:
            values = data.input(symbol.name)
            inputs[_earlier(series, symbol).name] = np.where(seen, values[before], values)
    form = tuple((series, tuple(np.unique(gaps[series]).tolist())) for series in chosen)
    return _differenced(structure, form), attrs.evolve(data, inputs=inputs)


# Only a tape reads these expressions, and simplifying them would take longer than a fit.
_times, _plus = partial(sp.Mul, evaluate=False), partial(sp.Add, evaluate=False)


def undifferenced(weights: np.ndarray, data: Observations, carried: np.ndarray) -> np.ndarray:
    """The weights of the values, from those of their differences and from the `carried` ρᵍ."""
    of_values = weights.copy()
    for series in (s for s in range(len(data.series)) if _earlier(s).name in data.inputs):
        before = _previous_rows(data, series)
        follows = before >= 0
        of_values[before[follows], series] -= weights[follows, series] * carried[follows, series]
    return of_values


def _earlier(series: int, symbol: sp.Symbol | None = None) -> Input:
    """The series, or an input, at the series' observation before."""
    return Input(f"\0{series} before" + (f" {symbol.name}" if symbol else ""))


def _has_gap(series: int, gap: int) -> Input:
    return Input(f"\0{series} after {gap}")


def _previous_rows(data: Observations, series: int) -> np.ndarray:
    """For each observation the row of the one before it in its unit; −1 in every other row."""
    seen, previous = np.flatnonzero(~np.isnan(data.y[:, series])), np.full(len(data.y), -1)
    follows = np.diff(data.row_units()[seen]) == 0
    previous[seen[1:][follows]] = seen[:-1][follows]
    return previous


@remembered
def _autoregressive_errors(structure: Structure) -> dict[int, _SeriesError]:
    """By series with no noise: a stationary AR(1) that is independent of all else."""
    block = structure.block
    if structure.needs.uneven or groupings_of(block) or any(x.shared for x in block.terms):
        return {}
    tied = {i for at in (*block.T, *block.Q) if at[0] != at[1] for i in at}
    tied |= {i for i, _ in (*block.c, *block.S)}
    loaded: dict[int, list[int]] = {}
    rows: dict[int, dict[int, sp.Expr]] = {}
    for (series, state), value in block.Z.items():
        loaded.setdefault(state, []).append(series)
        rows.setdefault(series, {})[state] = value
    by_series, taken = {}, {i for i, _ in (*block.H, *block.d)}
    for state in set(block.starting(Start.STATIONARY)) - tied:
        entries = [matrix.get((state, state)) for matrix in (block.T, block.Q)]
        if len(loaded.get(state, ())) != 1 or any(x is None or inputs_in(x) for x in entries):
            continue
        (series,) = loaded[state]
        if series not in taken and rows[series][state] == 1:
            others = {j: x for j, x in rows[series].items() if j != state}
            by_series[series] = _SeriesError(state, others)
    return dict(sorted(by_series.items()))


def _worth_it(
    block: Block, errors: dict[int, _SeriesError], gaps: dict[int, np.ndarray]
) -> list[int]:
    """The series with gaps up to the length that leaves the fewest states."""
    longest = {series: int(each.max()) for series, each in gaps.items()}
    constant, best, most = set(constant_coefficients(block)), [], _LEAST_SAVING - 1
    for limit in sorted(set(longest.values())):
        chosen = [series for series, gap in longest.items() if gap <= limit]
        lagged = {j for series in chosen for j in errors[series].others} - constant
        if (saving := len(chosen) - limit * len(lagged)) > most:
            best, most = chosen, saving
    return best


@remembered
def _differenced(structure: Structure, form: tuple[tuple[int, tuple[int, ...]], ...]) -> Structure:
    """`form` has the series to difference, each with the gaps that occur in it."""
    block, errors = structure.block, _autoregressive_errors(structure)
    constant, lags = set(constant_coefficients(block)), dict[tuple[int, int], int]()

    def lagged(state: int, gap: int) -> int:
        if gap == 0 or state in constant:
            return state
        lagged(state, gap - 1)
        return lags.setdefault((state, gap), block.n_states + len(lags))

    added, d, H, bounds = list[Sparse](), {}, {}, []
    for series, gaps in form:
        state, others = errors[series]
        rho, var = block.T[state, state], block.Q[state, state]
        weights = {
            gap: _times(_has_gap(series, gap), *[rho] * gap) for gap in gaps if gap != _FIRST
        }
        for j, loading in others.items():
            before = loading.xreplace({u: _earlier(series, u) for u in inputs_in(loading)})
            added += [
                {(series, lagged(j, gap)): _times(sp.S.NegativeOne, x, before)}
                for gap, x in weights.items()
            ]
        d[series, 0] = _times(_plus(*weights.values()), _earlier(series))
        sums = (_times(_has_gap(series, gap), _variance_after(gap, rho)) for gap in gaps)
        H[series, series] = _times(var, _plus(*sums))
        if symbols_in(rho):
            bounds.append(Bound((rho,), f"The coefficient of {block.states[state]}", -1, 1))
    T = {(at, lagged(state, gap - 1)): sp.S.One for (state, gap), at in list(lags.items())}
    wider = attrs.evolve(
        block,
        states=(*block.states, *(f"{block.states[state]} lag {gap}" for state, gap in lags)),
        starts=block.starts + (Start.KNOWN,) * len(lags),  # no loading reaches before the data
        T=block.T | T,
        Z=sparse.add(block.Z, *added),
        constraints=(*block.constraints, *bounds),
    )
    differenced = Structure(_without(wider, {errors[series].state for series, _ in form}, d, H))
    return differenced.with_space(structure.space)


def _variance_after(gap: int, rho: sp.Expr) -> sp.Expr:
    if gap == _FIRST:
        return sp.Pow(_plus(sp.S.One, _times(sp.S.NegativeOne, rho, rho)), -1, evaluate=False)
    return _plus(*(_times(*[rho] * (2 * k)) for k in range(gap)))


def _without(block: Block, states: set[int], d: Sparse, H: Sparse) -> Block:
    """The block with a term of this mean and noise, and the lags, in the place of the states."""
    kept, series = [i for i in range(block.n_states) if i not in states], range(block.n_series)
    place, d = {old: new for new, old in enumerate(kept)}, sparse.nonzero(d)
    terms = [
        attrs.evolve(
            term,
            states=tuple(place[i] for i in term.states if i in place),
            S=sparse.submatrix(term.S, kept, series),
        )
        for term in block.terms
    ]
    owner = block.term_of(min(states))
    lags = tuple(range(sum(len(term.states) for term in terms), len(kept)))
    terms.append(attrs.evolve(owner, states=lags, d=d, H=H, S={}))
    equations = [  # without the variables that they report, which may read the states that go
        attrs.evolve(
            system, states=tuple(place[i] for i in system.states if i in place), columns={}
        )
        for system in block.equations
    ]
    shapes: dict[str, Any] = dict.fromkeys(("T", "Q", "cov"), (kept, kept))
    shapes |= {"Z": (series, kept), "S": (kept, series), "c": (kept, [0]), "mean": (kept, [0])}
    shapes |= {"coefficient_map": (range(len(block.coefficients)), kept)}
    cut: dict[str, Any] = {x: sparse.submatrix(getattr(block, x), *shapes[x]) for x in shapes}
    return attrs.evolve(
        block,
        states=tuple(block.states[i] for i in kept),
        starts=tuple(block.starts[i] for i in kept),
        terms=tuple(terms),
        equations=tuple(equations),
        d=block.d | d,
        H=block.H | H,
        **cut,
    )
