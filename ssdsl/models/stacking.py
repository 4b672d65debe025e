"""A state space model over n periods, written as one SEM."""

import sympy as sp

from ssdsl.errors import ModelError, listing, require_count
from ssdsl.lowering.structure import Structure
from ssdsl.models.sem import SEM
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.initial import at_first_period, initial_condition
from ssdsl.symbolic.sem import AXES, INTERCEPT, Form, symbols_of_matrices
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, Param, inputs_in

_MOST_VARIABLES = 1_000_000
_SHOCKED_AT_FIRST = (Start.STATIONARY, Start.BEFORE)


def stacked(structure: Structure, n: int) -> SEM:
    """η is the states period by period, and y likewise; diffuse states start at parameters."""
    n, block = require_count("`n`", n, 1), structure.at_unit_spacing
    m, p = block.n_states, block.n_series
    if n * (m + p) > _MOST_VARIABLES:
        raise ModelError(
            f"{n:,} periods need {n * (m + p):,} variables; the limit is {_MOST_VARIABLES:,}. "
            "Use backend='sem', which stacks the model in numbers."
        )
    diffuse = block.starting(Start.DIFFUSE, Start.DIFFUSE_BEFORE)
    free = {(i, 0): Param(f"initial.{block.states[i]}") for i in diffuse}
    first, later = _first_period(block, free), _period(block, block.T, block.c, block.Q, block.S)
    present = block.free_symbols()
    inputs = [s for s in structure.inputs.values() if s in present]
    matrices: dict[str, Sparse] = {name: {} for name in AXES}
    exogenous: dict[str, int] = {}
    for t in range(n):
        dated = {s: Input(f"{s.name}_{t + 1}") for s in inputs}
        offsets = {"latent": t * m, "observed": t * p}
        for name, entries in (later if t else first).items():
            down, across = AXES[name]
            for (i, j), value in entries.items():
                if across == "exogenous":
                    j = exogenous.setdefault(dated[j].name if j in dated else j, len(exogenous))
                else:
                    j += offsets[across] - m * (name == "B")
                matrices[name][i + offsets[down], j] = value.xreplace(dated) if dated else value
    labels = [f"{s}_" for s in block.series] if p > 1 else ["y"]
    observed = tuple(f"{label}{t + 1}" for t in range(n) for label in labels)
    latent = tuple(f"{state}_{t + 1}" for t in range(n) for state in block.states)
    if taken := set(free.values()) & {Param(name) for name in structure.space.names}:
        raise ModelError(f"The stacked form needs the name {listing(taken)}. Rename the parameter.")
    used = symbols_of_matrices(matrices.values())
    params = tuple(param for param in (*structure.space.params, *free.values()) if param in used)
    constraints = tuple(
        h for h in block.constraints if all(x.free_symbols <= {*params} for x in h.values)
    )
    return SEM._of(Form(matrices, observed, tuple(exogenous), latent, params, constraints))


def _first_period(block: Block, free: Sparse) -> dict[str, dict]:
    start = initial_condition(at_first_period(block))
    S = {at: x for at, x in block.S.items() if block.starts[at[0]] in _SHOCKED_AT_FIRST}
    return _period(block, {}, start.mean.todok() | free, start.cov.todok(), S)


def _period(block: Block, T: Sparse, c: Sparse, Q: Sparse, S: Sparse) -> dict[str, dict]:
    """One period's share of each matrix."""
    parts = (T, _by_column(c), block.Z, _by_column(block.d), Q, block.H, S)
    return dict(zip(AXES, parts, strict=True))


def _by_column(constants: Sparse) -> dict[tuple[int, Input | str], sp.Expr]:
    """The slopes on the inputs that enter linearly. The intercept carries all the rest."""
    slopes: dict = {}
    for (i, _), value in constants.items():
        rest = value
        for symbol in inputs_in(value):
            slope = value.diff(symbol)  # which is also 0 for a step in the input
            if not inputs_in(slope) and not sp.expand(value - slope * symbol).has(symbol):
                slopes[i, symbol], rest = slope, rest.xreplace({symbol: sp.S.Zero})
        slopes[i, INTERCEPT] = rest
    return {at: slope for at, slope in slopes.items() if slope != 0}
