"""A block's equations without the states that only carry lags: one recursion for each process."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.symbolic.block import Block, Term
from ssdsl.symbolic.processes import rotation_of
from ssdsl.symbolic.shocks import shock_loadings
from ssdsl.symbolic.symbols import inputs_in

STATE, CONSTANT, SHOCK = range(3)  # the kinds of variable, in the order of writing
_ROUNDING = 1e-12


class Variable(NamedTuple):
    """A state or a shock, some periods ago. A shock has the number of the first state it enters."""

    kind: int
    number: int = 0
    lag: int = 0


Side = dict[Variable, sp.Expr]  # a sum of variables, by their coefficients


class Harmonics(NamedTuple):
    """Pairs of states that turn by the multiples 1 … `count` of one angle, under equal shocks."""

    states: tuple[int, ...]
    count: int  # type: ignore[assignment]
    angle: sp.Expr


@attrs.frozen(eq=False)
class Recursions:
    series: list[Side]  # the right side of each series, without its noise
    states: dict[int, Side]  # the right side of each state that is kept
    harmonics: dict[int, Harmonics]  # by their first state

    def is_constant(self, state: int) -> bool:
        return self.states[state] == {Variable(STATE, state, 1): 1}


def recursions_of(block: Block) -> Recursions:
    states: dict[int, Side] = {i: {} for i in range(block.n_states)}
    series: list[Side] = [{} for _ in range(block.n_series)]
    for (i, j), x in block.T.items():
        states[i][Variable(STATE, j, 1)] = x
    for (i, _), x in block.c.items():
        states[i][Variable(CONSTANT)] = x
    for i, (first, weight) in shock_loadings(block.Q).items():
        states[i][Variable(SHOCK, first)] = weight
    for (i, j), x in block.Z.items():
        series[i][Variable(STATE, j)] = x
    for (i, _), x in block.d.items():
        series[i][Variable(CONSTANT)] = x
    _share_right_sides(states)
    harmonics = {x.states[0]: x for term in block.terms for x in _harmonics(block, term)}
    named = {j for _, j in block.coefficient_map}
    # A quarter turn would pass for a lag.
    named |= {
        state for i, j in block.T if j == i + 1 and rotation_of(block.T, i, j) for state in (i, j)
    }
    _drop_lags(states, series, named)
    _drop_intermediates(states, series, named)
    return Recursions(series, states, harmonics)


def _share_right_sides(states: dict[int, Side]) -> None:
    """Shortens a recursion that contains another, as an ARIMA's contains its ARMA's."""
    by_shock: dict[Variable, list[int]] = {}
    for state, side in states.items():
        for shock in (variable for variable in side if variable.kind == SHOCK):
            by_shock.setdefault(shock, []).append(state)
    for first, *others in by_shock.values():
        whole = states[first]
        for state in others:
            part = states[state]
            if len(part) < len(whole) and part.items() <= whole.items():
                rest = {variable: x for variable, x in whole.items() if variable not in part}
                states[first] = rest | {Variable(STATE, state): sp.S.One}
                break


def _drop_lags(states: dict[int, Side], series: list[Side], named: set[int]) -> None:
    """Writes each state that is the lag of an earlier one as that lag."""
    lags: dict[int, Variable] = {}
    for state, side in states.items():
        if state not in named and list(side.values()) == [1]:
            ((kind, number, lag),) = side
            if kind == STATE and number < state:
                first = lags.get(number, Variable(STATE, number))
                lags[state] = first._replace(lag=first.lag + lag)
    for state in lags:
        del states[state]
    for side in (*states.values(), *series):
        for old in [x for x in side if x.kind == STATE and x.number in lags]:
            _substitute(side, old, {lags[old.number]: sp.S.One})


def _drop_intermediates(states: dict[int, Side], series: list[Side], named: set[int]) -> None:
    """Substitutes each state that only passes its terms on to one other, as an ARMA's do."""
    users: dict[int, set[int]] = {state: set() for state in states}
    for user, side in states.items():
        for state in _states_in(side):
            users[state].add(user)
    kept = named.union(*map(_states_in, series))
    for state in reversed(list(states)):
        side = states[state]
        if state in kept or len(users[state]) != 1 or state in users[state]:
            continue
        if side and not any(inputs_in(x) for x in side.values() if not x.is_Number):
            (user,) = users[state]
            for old in [x for x in states[user] if x[:2] == (STATE, state)]:
                _substitute(states[user], old, side)
            for used in _states_in(states.pop(state)):
                users[used] = users[used] - {state} | {user}


def _states_in(side: Side) -> set[int]:
    return {variable.number for variable in side if variable.kind == STATE}


def _substitute(user: Side, old: Variable, side: Side) -> None:
    weight = user.pop(old)
    for (kind, number, lag), x in side.items():
        new = Variable(kind, number, 0 if kind == CONSTANT else lag + old.lag)
        value = x if weight is sp.S.One else weight * x
        if (total := user.pop(new) + value if new in user else value) is not sp.S.Zero:
            user[new] = total


def _harmonics(block: Block, term: Term) -> Iterable[Harmonics]:
    """One family for each series that the term has a trigonometric seasonal in."""
    states = set(term.states)
    for series in sorted(block.series_of(term)):
        loaded = sorted(j for i, j in block.Z if i == series and j in states)
        if len(loaded) > 1 and (family := _family(block, series, loaded)) is not None:
            yield family


def _family(block: Block, series: int, loaded: list[int]) -> Harmonics | None:
    first, last = loaded[0], loaded[-1]
    ends_in_pair = (last, last + 1) in block.T
    states = tuple(range(first, last + 1 + ends_in_pair))
    rotation = rotation_of(block.T, first, first + 1)
    if rotation is None or rotation.modulus != 1 or not rotation.angle.is_number:
        return None
    if loaded != list(states[::2]) or any(block.Z[series, j] != 1 for j in loaded):
        return None
    turns: dict[tuple[int, int], float] = {}
    for j, state in enumerate(loaded, 1):
        cos, sin = math.cos(j * float(rotation.angle)), math.sin(j * float(rotation.angle))
        turns |= {(state, state): cos, (state, state + 1): sin}
        turns |= {(state + 1, state): -sin, (state + 1, state + 1): cos}
    inside = set(states)
    T, Q = ({at: x for at, x in part.items() if inside & set(at)} for part in (block.T, block.Q))
    loads_once = sum(j in inside for _, j in block.Z) == len(loaded)
    has_other_terms = any(i in inside for i, _ in (*block.S, *block.c))
    expected = {at: x for at, x in turns.items() if at[0] in inside}
    alike = all(x.is_number for x in T.values()) and all(
        abs(float(T.get(at, 0)) - expected.get(at, 0)) < _ROUNDING for at in {*T, *expected}
    )
    equal_shocks = not Q or {(i, i): Q.get((first, first)) for i in states} == Q
    if alike and equal_shocks and loads_once and not has_other_terms:
        return Harmonics(states, len(loaded), rotation.angle)
    return None
