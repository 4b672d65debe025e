"""Equations with leads, rewritten with the forecasts of their stable solution."""

import math

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.equation_system import EquationSystem, Link
from ssdsl.symbolic.solutions import require_room, solve, solve_column, stable_solution
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, inputs_in

Shifted = tuple[int, int]  # a variable, and its lag or lead


def without_leads(system: EquationSystem) -> tuple[EquationSystem, sp.Expr]:
    """The equations with the stable solution's forecast in place of each lead, and an expression
    that has a value only where there is one such solution."""
    leads = {link: x for link, x in system.coefficients.items() if link.shift > 0}
    if not leads:
        return system, sp.S.Zero
    stocks = _stocks(system)
    kept_stable = (i for loop in stocks if _is_kept_stable(system, loop) for i in loop)
    members = _with_drivers(system, {*(link.variable for link in leads), *kept_stable})
    if inputs := _inputs_of(system, members):
        raise ModelError(
            f"An expectation depends on later values of the input {listing(sorted(inputs))}, which "
            "nothing foretells. Make it an observed variable, with an equation of its own."
        )
    keys, (A, B, C) = _first_order_form(system, members)
    place, size = {key: at for at, key in enumerate(keys)}, len(keys)
    if A:
        P, check = stable_solution(A, B, C, size, by_parts=all(map(members.isdisjoint, stocks)))
    else:
        P, check = solve(B, sparse.scaled(C, -1), size), sp.S.Zero

    # With x[t] = P x[t-1] + k + …, the constants c give (A P + A + B) k = c.
    c = {(place[i, 0], 0): x for (i, _), x in system.constants.items() if i in members}
    k = solve_column(sparse.add(sparse.product(A, P), A, B), c, size) if c else {}
    coefficients = {at: x for at, x in system.coefficients.items() if at.shift <= 0}
    constants = system.constants
    for link, weight in leads.items():
        row = place[link.variable, link.shift - 1]
        for (i, j), x in P.items():
            if i == row:
                at = Link(link.equation, *keys[j])
                coefficients[at] = coefficients.get(at, sp.S.Zero) + weight * x
        constants = sparse.add(constants, {(link.equation, 0): weight * k.get((row, 0), sp.S.Zero)})
    coefficients = {at: x for at, x in coefficients.items() if x != 0}
    return attrs.evolve(system, coefficients=coefficients, constants=constants), check


def _first_order_form(
    system: EquationSystem, members: set[int]
) -> tuple[list[Shifted], list[Sparse]]:
    """The z of A E z[t+1] + B z[t] + C z[t-1] = …, and those matrices. It has the `members`, their
    lags to the last but one, and their expectations likewise."""
    links = {at: x for at, x in system.coefficients.items() if at.equation in members}
    shifts = {(i, 0) for i in members}
    for link in (at for at in system.coefficients if at in links or at.shift > 0):
        shifts |= {(link.variable, k) for k in range(min(link.shift + 1, 0), max(link.shift, 1))}
    require_room(size := len(shifts))
    place = {key: at for at, key in enumerate(sorted(shifts, key=lambda x: (x[1] != 0, x)))}
    rows = [(place[link.equation, 0], link.variable, link.shift, x) for link, x in links.items()]
    rows += [(at, i, shift, sp.S.One) for (i, shift), at in place.items() if shift]
    parts: dict[int, list[Sparse]] = {1: [], 0: [sparse.identity(size)], -1: []}
    for row, variable, shift, value in rows:
        step = (shift > 0) - (shift < 0)
        parts[step].append({(row, place[variable, shift - step]): -value})
    return list(place), [sparse.add(*parts[step]) for step in (1, 0, -1)]


def _with_drivers(system: EquationSystem, variables: set[int]) -> set[int]:
    return sparse.reachable(variables, [(at.variable, at.equation) for at in system.coefficients])


def _inputs_of(system: EquationSystem, variables: set[int]) -> set[str]:
    entries = (*system.coefficients.items(), *system.constants.items())
    return {u.name for at, x in entries if at[0] in variables for u in inputs_in(x)}


def _stocks(system: EquationSystem) -> list[set[int]]:
    """The loops that follow a forward-looking one and may explode, as wealth does after
    consumption. That they must not explode may be what settles the expectations."""
    links = [link[:2] for link in system.coefficients]
    followers, stocks = set[int](), []
    for loop in map(set, system.loops()):
        inner = {at: x for at, x in system.coefficients.items() if loop.issuperset(at[:2])}
        is_bounded = len(loop) == 1 and sum(map(_largest_size, inner.values())) <= 1
        if loop <= followers and any(at.shift < 0 for at in inner) and not is_bounded:
            stocks.append(loop)
        if any(at.shift > 0 for at in inner):
            followers |= sparse.reachable(loop, links)
    return stocks


def _is_kept_stable(system: EquationSystem, stock: set[int]) -> bool:
    """Whether it is for the expectations to keep a stock from exploding. A given start lifts that
    condition, a search keeps free lags stable by itself, and an input cannot be foreseen."""
    has_free_lags = len(stock) == 1 and system.free_lags(*stock)
    has_inputs = _inputs_of(system, _with_drivers(system, stock))
    return stock.isdisjoint(system.first_mean) and not has_free_lags and not has_inputs


def _largest_size(value: sp.Expr) -> float:
    if isinstance(value, Param):
        return max(map(abs, value.bounds))
    return abs(float(value)) if value.is_number else math.inf
