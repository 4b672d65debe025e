"""A block's equations without the states that only carry lags: one recursion for each process."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Term
from ssdsl.symbolic.shapes import rotation_of, shock_loadings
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
    series: list[Side]  # without their noise
    states: dict[int, Side]  # of those that are kept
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
    _drop_carriers(states, series, declared={j for _, j in block.coefficient_map})
    found = (x for term in block.terms for x in _harmonics(block, term))
    return Recursions(series, states, {x.states[0]: x for x in found})


def _share_right_sides(states: dict[int, Side]) -> None:
    """Where one recursion holds all of another, as an ARIMA's does its ARMA's, it names that."""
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


def _drop_carriers(states: dict[int, Side], series: list[Side], declared: set[int]) -> None:
    """Substitutes each state that is the lag of another, or that only feeds one other."""
    users: dict[int, dict[int, Side]] = {state: {} for state in states}
    for side in (*states.values(), *series):
        _note_uses(users, side, side)
    observed = {id(side) for side in series}
    for state in reversed(list(states)):
        side, its_users = states[state], users[state]
        if state in declared or not its_users or id(side) in its_users or not side:
            continue
        is_lag = list(side.values()) == [1] and next(iter(side)).kind == STATE
        feeds_one = len(its_users) == 1 and observed.isdisjoint(its_users)
        if (is_lag or feeds_one) and not any(map(inputs_in, side.values())):
            del states[state]
            for variable in side:
                if variable.kind == STATE:
                    users[variable.number].pop(id(side), None)
            for user in its_users.values():
                _substitute(user, state, side)
                _note_uses(users, user, side)


def _note_uses(users: dict[int, dict[int, Side]], user: Side, used: Iterable[Variable]) -> None:
    for variable in used:
        if variable.kind == STATE:
            users[variable.number][id(user)] = user


def _substitute(user: Side, state: int, side: Side) -> None:
    for old in [x for x in user if x.number == state and x.kind == STATE]:
        weight = user.pop(old)
        for (kind, number, lag), x in side.items():
            new = Variable(kind, number, 0 if kind == CONSTANT else lag + old.lag)
            value = x if weight == 1 else weight * x
            if (total := user.pop(new) + value if new in user else value) != 0:
                user[new] = total


def _harmonics(block: Block, term: Term) -> Iterable[Harmonics]:
    """One family for each series that the term has a trigonometric seasonal in."""
    own = set(term.states)
    for series in sorted(block.series_of(term)):
        loaded = sorted(j for i, j in block.Z if i == series and j in own)
        if len(loaded) > 1 and (found := _family(block, series, loaded)) is not None:
            yield found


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
    T, Z, Q, S, c = (
        {at: x for at, x in matrix.items() if at[0] in inside or (is_square and at[1] in inside)}
        for matrix, is_square in (
            (block.T, True),
            (sparse.transpose(block.Z), False),
            (block.Q, True),
            (block.S, False),
            (block.c, False),
        )
    )
    expected = {at: x for at, x in turns.items() if at[0] in inside}
    alike = all(x.is_number for x in T.values()) and all(
        abs(float(T.get(at, 0)) - expected.get(at, 0)) < _ROUNDING for at in {*T, *expected}
    )
    equal_shocks = not Q or {(i, i): Q.get((first, first)) for i in states} == Q
    if alike and equal_shocks and len(Z) == len(loaded) and not (S or c):
        return Harmonics(states, len(loaded), rotation.angle)
    return None
