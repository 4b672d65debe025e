"""From an `EquationSystem` to a block.

Leads first give way to the forecasts of the stable solution. A variable whose equation reads only
the past is then a state, as is one with a given start. The others are sums of those, of lags, and
of shocks, which are states too. So Q is the covariance of the shocks as they were written, and the
responses are those to the equations' own shocks.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start, require_size
from ssdsl.symbolic.constraints import Bound, Constraint, CovarianceMatrix, Stable
from ssdsl.symbolic.derived_start import with_derived_start
from ssdsl.symbolic.equation_system import EquationSystem, Link
from ssdsl.symbolic.exponential import discretised
from ssdsl.symbolic.solutions import require_room, solve, solve_column, stable_solution
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import ELAPSED, Param, a_period_earlier, inputs_in

_SHOCK = -1  # in place of a lag: the state is the shock of the variable's equation
Shifted = tuple[int, int]  # a variable, and its lag or lead


class _State(NamedTuple):
    variable: int
    lag: int = 0

    def name(self, variables: Sequence[str]) -> str:
        name = variables[self.variable]
        if self.lag == _SHOCK:
            return f"shock({name})"
        return f"{name}[-{self.lag}]" if self.lag else name


def realised(system: EquationSystem) -> Block:
    """The block of the equations, with its start. Its series are in the order of `observed`."""
    backward, check = _without_leads(system)
    read = {link.variable for link in system.coefficients} | system.rates | {*system.first_mean}
    noisy = {i for i in system.observed if i not in read and (i, 0) in system.weights}
    build = _in_continuous_time if system.rates else partial(_in_discrete_time, check=check)
    block = build(backward, noisy)
    if any(block.starts[state] == Start.KNOWN for state, _ in block.S):
        # A derived start has no place for the first noise's covariance with the first state.
        block = build(
            backward, {i for i in noisy if all(j in noisy for k, j in system.cov if k == i)}
        )
    (solved,) = block.equations
    stated = attrs.evolve(solved, coefficients=system.coefficients, constants=system.constants)
    constraints = [*_autoregressions(system), *_covariances(system.cov)]
    if not check.is_number:
        constraints.append(Bound((check,), "The solution", -math.inf, math.inf))
    return attrs.evolve(block, equations=(stated,), constraints=tuple(constraints))


def _values(system: EquationSystem, states: Sequence[_State]) -> tuple[Sparse, Sparse]:
    """Each variable as its loadings on the states and its offset, apart from measurement noise."""
    place, n, m = {state: at for at, state in enumerate(states)}, len(system.variables), len(states)
    others = [i for i in range(n) if _State(i) not in place]
    row = {i: at for at, i in enumerate(others)}
    current, right = {}, {}
    for (i, j, shift), x in system.coefficients.items():
        if i in row and not shift and j in row:
            current[row[i], row[j]] = -x
        elif i in row:
            right[row[i], place[_State(j, -shift)]] = x
    for i in others:
        if (shock := place.get(_State(i, _SHOCK))) is not None:
            right[row[i], shock] = system.weights[i, 0]
        if (i, 0) in system.constants:
            right[row[i], m + i] = sp.S.One
    solved = solve(sparse.add(sparse.identity(len(others)), current), right, len(others))
    loadings = {(others[i], j): x for (i, j), x in solved.items() if j < m}
    loadings |= {(state.variable, at): sp.S.One for state, at in place.items() if not state.lag}
    on_constants = {(others[i], j - m): x for (i, j), x in solved.items() if j >= m}
    return loadings, sparse.product(on_constants, system.constants)


def _discrete_states(system: EquationSystem, noisy: set[int]) -> tuple[list[_State], set[int]]:
    """The states, of which the shocked ones come first; and the variables that read only lags."""
    variables = range(len(system.variables))
    simultaneous = {link.equation for link in system.coefficients if not link.shift}
    moving = {link.equation for link in system.coefficients} | {i for i, _ in system.weights}
    direct = {i for i in moving - simultaneous - noisy if system.weights.get((i, 0), 1) == 1}
    depth = dict.fromkeys(variables, 0)
    for i, j, shift in system.coefficients:
        depth[j] = max(depth[j], -shift - (i in direct))
    require_size(sum(depth.values()) + len(variables), "The model text")
    shocked = {i for i, _ in system.weights} - noisy
    states = [_State(i, 0 if i in direct else _SHOCK) for i in variables if i in direct | shocked]
    states += [_State(i) for i in sorted(system.first_mean) if i not in direct]
    return states + [_State(i, lag + 1) for i in variables for lag in range(depth[i])], direct


def _in_discrete_time(system: EquationSystem, noisy: set[int], check: sp.Expr) -> Block:
    """`check` has a value only for the parameters at which the equations hold."""
    states, direct = _discrete_states(system, noisy)
    place, m = {state: at for at, state in enumerate(states)}, len(states)
    loadings, offsets = _values(system, states)

    # s[t] = K s[t] + T s[t-1] + P x[t-1] + N x[t] + c + E η, where x are the variables.
    K, T, P, N = ({} for _ in range(4))  # type: Sparse, Sparse, Sparse, Sparse
    for (i, j, shift), x in system.coefficients.items():
        if (row := place.get(_State(i))) is None:
            continue
        if i not in direct and shift:
            K[row, place[_State(j, -shift)]] = x
        elif shift < -1:
            T[row, place[_State(j, -shift - 1)]] = x
        else:
            (P if shift else N)[row, j] = x
    c = {(place[_State(i)], 0): x for (i, _), x in system.constants.items() if _State(i) in place}
    E = {}
    for (i, lag), row in place.items():
        if lag == 1:
            P[row, i] = sp.S.One
        elif lag > 1:
            T[row, place[_State(i, lag - 1)]] = sp.S.One
        elif lag == _SHOCK or i in direct:
            E[row, i] = sp.S.One
        elif _State(i, _SHOCK) in place:
            K[row, place[_State(i, _SHOCK)]] = system.weights[i, 0]
    T = sparse.add(T, sparse.product(P, sparse.mapped(loadings, a_period_earlier)))
    c = sparse.add(
        c, sparse.product(P, sparse.mapped(offsets, a_period_earlier)), sparse.product(N, offsets)
    )
    if K := sparse.add(K, sparse.product(N, loadings)):
        M = sparse.add(sparse.identity(m), sparse.scaled(K, -1))
        T, E, c = solve(M, T, m), solve(M, E, m), solve_column(M, c, m)

    block = _measured(system, states, loadings, offsets, noisy, E)
    block = attrs.evolve(block, T=T, c=c, Q=sparse.sandwich(E, system.cov))
    given = {place[_State(i)]: i for i in system.first_mean}
    return with_derived_start(block, T, c, block.Q, given, check=check)


def _in_continuous_time(system: EquationSystem, noisy: set[int]) -> Block:
    """A shock that reaches a rate is a Wiener process. Any other is new in each row."""
    names, rates = system.variables, sorted(system.rates)
    static = [(j, i) for i, j, _ in system.coefficients if j not in system.rates]
    driving = sparse.reachable(rates, static)
    shocked = sorted({i for i, _ in system.weights} - noisy - system.rates)
    states = [*map(_State, rates), *(_State(i, _SHOCK) for i in shocked if i not in driving)]
    wiener = [i for i in shocked if i in driving]
    m, k = len(states), len(rates)
    loadings, offsets = _values(system, [*states, *(_State(i, _SHOCK) for i in wiener)])
    formless = {i for i, j in loadings if j >= m}
    mixed = {i for i, j in system.cov if i in driving and j not in driving}
    if clash := sorted(formless & system.observed.keys() | mixed):
        raise ModelError(
            f"{listing(names[i] for i in clash)} joins a shock that drives d(…), which is a Wiener "
            "process, to a single row. Give the rows and the rates shocks of their own."
        )

    row = {i: at for at, i in enumerate(rates)}
    N = {(row[i], j): x for (i, j, _), x in system.coefficients.items() if i in row}
    right = sparse.product(N, loadings)
    E = {(i, wiener[j - m]): x for (i, j), x in right.items() if j >= m}
    E |= {(row[i], i): x for (i, _), x in system.weights.items() if i in row}
    b = sparse.add(sparse.submatrix(system.constants, rates, [0]), sparse.product(N, offsets))
    held = ({at: x for at, x in right.items() if at[1] < k}, b, sparse.sandwich(E, system.cov))
    A, b, G = (sparse.mapped(part, a_period_earlier) for part in held)

    T, c, Q = discretised(A, b, G, k, ELAPSED)
    by_row = {(at, state.variable): sp.S.One for at, state in enumerate(states) if at >= k}
    loadings = {at: x for at, x in loadings.items() if at[0] not in formless}
    block = _measured(system, states, loadings, offsets, noisy, by_row, formless)
    block = attrs.evolve(block, T=T, c=c, Q=Q | sparse.sandwich(by_row, system.cov))
    return with_derived_start(block, A, b, G, {row[i]: i for i in system.first_mean}, k)


def _measured(
    system: EquationSystem,
    states: Sequence[_State],
    loadings: Sparse,
    offsets: Sparse,
    noisy: set[int],
    E: Sparse,
    formless: Iterable[int] = (),
) -> Block:
    """A block with the measurement equation. E has each shock's effect on the states, and the
    `formless` variables have no value at a point in time."""
    series = {(row, i): sp.S.One for i, row in system.observed.items()}
    noise = {(system.observed[i], i): system.weights[i, 0] for i in noisy}
    columns = {i: name for i, name in enumerate(system.variables) if i not in formless}
    solved = attrs.evolve(
        system,
        states=tuple(range(len(states))),
        loadings=loadings,
        offsets=offsets,
        noisy=frozenset(noisy),
        columns=columns,
    )
    observed = [
        system.variables[i] for i in sorted(system.observed, key=system.observed.__getitem__)
    ]
    return Block(
        states=tuple(state.name(system.variables) for state in states),
        series=tuple(observed) if len(observed) > 1 else (),
        starts=(Start.STATIONARY,) * len(states),
        Z=sparse.product(series, loadings),
        d=sparse.product(series, offsets),
        H=sparse.sandwich(noise, system.cov),
        S=sparse.product(sparse.product(E, system.cov), sparse.transpose(noise)),
        equations=(solved,),
    )


def _autoregressions(system: EquationSystem) -> Iterable[Constraint]:
    """The free lag polynomials of single variables, which a search can keep stable by itself."""
    for i, *others in system.loops():
        if not others and i not in system.first_mean and (values := system.free_lags(i)):
            yield Stable(values, -1)


def _covariances(cov: Sparse) -> Iterable[Constraint]:
    for group in sparse.linked_groups(sorted({i for i, _ in cov}), cov):
        if len(group) > 1:
            yield CovarianceMatrix(sparse.lower_triangle(cov, group))


def _without_leads(system: EquationSystem) -> tuple[EquationSystem, sp.Expr]:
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
