"""Choosing the letter of each state, shock and parameter, mostly as Durbin and Koopman do.

A state's letter follows from how it moves, so that a user's own component gets the usual one.
"""

import re
from collections.abc import Mapping

import attrs
import sympy as sp

from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.description.notation import (
    GREEK,
    Letter,
    as_text,
    covariance_of,
    letter,
    told_apart,
    variance_of,
)
from ssdsl.symbolic.description.recursions import SHOCK, STATE, Recursions, Variable
from ssdsl.symbolic.processes import rotation_of
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Param, inputs_in

# The letters of a state and of its shock.
_LEVEL, _SLOPE, _SEASON = ("mu", "eta"), ("nu", "zeta"), ("gamma", "omega")
_STATIONARY, _COEFFICIENT, _OTHER = ("psi", "kappa"), ("beta", "tau"), ("alpha", "xi")

_PARAMETERS = {name: name for name in GREEK} | {
    "seasonal_phi": "Phi",
    "seasonal_theta": "Theta",
    "damping": "rho",
    "period": "p",
    "loading": "lambda",
    "rate": "delta",
}
_WORD_AND_NUMBER = re.compile(
    r"(?:[^\[]*\.)?([A-Za-z_]+)(\d{0,4})(?:\[.*\])?", re.ASCII | re.DOTALL
)


@attrs.frozen(eq=False)
class Lettering:
    states: dict[int, Letter]
    shocks: dict[int, Letter]  # by the first state that each enters
    noises: dict[tuple[str, int], Letter]  # by term and series
    signals: dict[int, Letter]  # by series that has a distribution
    parameters: dict[sp.Symbol, Letter]


def lettering_of(block: Block, recursions: Recursions) -> Lettering:
    # All the harmonics of a season share the letters of its first pair.
    hidden = {state for x in recursions.harmonics.values() for state in x.states[2:]}
    kept = [state for state in recursions.states if state not in hidden]
    seconds = {
        i + 1: i for i in kept if i + 1 in recursions.states and rotation_of(block.T, i, i + 1)
    }
    loadings: dict[int, list[sp.Expr]] = {}
    for (_, state), x in block.Z.items():
        loadings.setdefault(state, []).append(x)
    roles = {i: _role(block, recursions, i, loadings.get(i, [])) for i in kept if i not in seconds}
    states = told_apart({i: letter(role[0]) for i, role in roles.items()})
    entered: dict[int, int] = {}
    for state in kept:
        for variable in recursions.states[state]:
            if variable.kind == SHOCK:
                entered.setdefault(variable.number, state)
    paired = {i: seconds[i] for i in entered if seconds.get(i) in entered}
    shocks = told_apart(
        {i: letter(roles.get(x, _OTHER)[1]) for i, x in entered.items() if i not in paired}
    )
    states |= {i: states[first].starred() for i, first in seconds.items() if first in states}
    states |= {i: as_text(block.states[i]) for i in kept if i not in states}
    shocks |= {i: shocks[first].starred() for i, first in paired.items() if first in shocks}
    shocks |= {i: as_text(f"{block.states[i]} shock") for i in entered if i not in shocks}
    noisy = [(t.name, i) for t in block.terms for i in sorted({at[1] for at in (*t.H, *t.S)})]
    noises = told_apart(dict.fromkeys(noisy, letter("varepsilon")))
    noise_of = {term.name: term.H for term in block.terms}
    variances = [(block.Q.get((i, i)), x) for i, x in shocks.items()]
    variances += [(noise_of[name].get((i, i)), x) for (name, i), x in noises.items()]
    variances += [(block.cov.get((i, i)), x) for i, x in states.items()]
    scales = {value: variance_of(x) for value, x in reversed(variances) if isinstance(value, Param)}
    crossed = [
        (x, shocks[i], shocks[j])
        for (i, j), x in block.Q.items()
        if i < j and {i, j} <= shocks.keys()
    ]
    for term in block.terms:
        crossed += [
            (x, noises[term.name, i], noises[term.name, j]) for (i, j), x in term.H.items() if i < j
        ]
    scales = {x: covariance_of(a, b) for x, a, b in crossed if isinstance(x, Param)} | scales
    signals = told_apart({x.series: letter("theta") for x in block.densities})
    taken = {*states.values(), *shocks.values(), *noises.values(), *signals.values()}
    return Lettering(states, shocks, noises, signals, _parameters(block, scales, taken))


def _role(
    block: Block, recursions: Recursions, state: int, loadings: list[sp.Expr]
) -> tuple[str, str]:
    own = {v.lag: x for v, x in recursions.states[state].items() if v[:2] == (STATE, state)}
    is_declared = any(j == state for _, j in block.coefficient_map)
    if is_declared or any(map(inputs_in, loadings)):
        return _COEFFICIENT
    rotation = rotation_of(block.T, state, state + 1)
    if block.starts[state] == Start.STATIONARY:
        feeds_a_level = any(
            side.get(Variable(STATE, i, 1)) == 1 and Variable(STATE, state, 1) in side
            for i, side in recursions.states.items()
        )
        return _SLOPE if feeds_a_level and not loadings else _STATIONARY
    if rotation is not None:
        return _SEASON if rotation.modulus == 1 and rotation.angle.is_number else _STATIONARY
    if own and set(own.values()) == {-1}:
        return _SEASON
    if sp.Add(*own.values()) == 1 and not recursions.is_constant(state):
        return _LEVEL if loadings else _SLOPE
    if own == {1: 1} and block.starts[state] == Start.DIFFUSE:
        return _LEVEL if loadings else _SLOPE
    return _OTHER


def _parameters(
    block: Block, scales: Mapping[sp.Expr, Letter], taken: set[Letter]
) -> dict[sp.Symbol, Letter]:
    """A name that suggests no letter, or one that is taken, stands for itself."""
    space, wanted = space_of(block), {}
    for at, param in enumerate(space.params):
        found = _WORD_AND_NUMBER.fullmatch(param.name)
        word, number = found.groups() if found else ("", "")
        choice = as_text(param.name)
        if param in scales:
            choice = scales[param]
        elif word in _PARAMETERS:
            choice = letter(_PARAMETERS[word])
            choice = choice.numbered(number) if number else choice
        elif word.endswith("cov"):
            choice = letter("sigma")
        elif word.endswith("var") and at in space.variances:
            choice = Letter("σ²", r"\sigma^{2}")
        wanted[param] = as_text(param.name) if choice in taken else choice
    return told_apart(wanted)
