"""Taking the block of one series to several: by copies, correlated copies, or loadings."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import attrs
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start, require_size, stack
from ssdsl.symbolic.constraints import CovarianceMatrix
from ssdsl.symbolic.operations import entries_in
from ssdsl.symbolic.shocks import shocks_of
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import ELAPSED, Param, params_in, renamed

Renaming = dict[sp.Symbol, sp.Expr]
Cross = dict[tuple[int, int, int, int], sp.Expr]  # by (copy, row, other copy, its row)


def copies(
    block: Block,
    name: str,
    series: Sequence[str],
    copied: Collection[str],
    correlated: bool,
    all_series: Sequence[str],
) -> Block:
    """A copy of `block` for each series.

    The parameters of the `copied` terms get the suffix "[series]", unless they already have the
    suffix of one of `all_series`.
    """
    require_size(block.n_states * len(series), repr(name))
    if correlated:
        shocked = len(block.Q) + len(block.H) + len(block.cov)
        sparse.require_entries(shocked * len(series) ** 2, f"The covariance of {name!r}")
    prefixes, suffixes = tuple(f"{t}." for t in copied), tuple(f"[{s}]" for s in all_series)
    params = (symbol for symbol in block.free_symbols() if isinstance(symbol, Param))
    per_series = [
        p for p in params if p.name.startswith(prefixes) and not p.name.endswith(suffixes)
    ]
    renamings = [{p: renamed(p, f"{p.name}[{label}]") for p in per_series} for label in series]
    parts = [
        attrs.evolve(
            block.substituted(renaming),
            series=(label,),
            states=tuple(f"{state}[{label}]" for state in block.states),
            coefficients=tuple(f"{column}[{label}]" for column in block.coefficients),
            equations=tuple(system.copied_for(label) for system in block.equations),
        )
        for label, renaming in zip(series, renamings, strict=True)
    ]
    independent = stack(parts, tuple(series))
    return _correlated(independent, block, name, renamings) if correlated else independent


def _correlated(stacked: Block, block: Block, name: str, renamings: Sequence[Renaming]) -> Block:
    """Gives each independent shock of `block` a full covariance over its copies."""
    if (Start.KNOWN in block.starts and block.equations) or any(map(entries_in, block.Q.values())):
        raise ModelError(
            f"The copies of {name!r} cannot be correlated, since its start or its disturbances are "
            "derived. Write the equations of all the series in one text, with `~~`."
        )
    m = block.n_states
    joint = sparse.add(
        block.Q,
        sparse.shifted(block.H, m, m),
        sparse.shifted(block.S, 0, m),
        sparse.shifted(sparse.transpose(block.S), m, 0),
    )
    shocks = shocks_of(joint or block.cov)  # a random effect has only its one draw
    if not shocks:
        raise ModelError(f"{name!r} has no disturbances, so it cannot be correlated.")
    exclude = block.free_symbols(("T", "Z"))
    variances = dict.fromkeys(_variance_in(pivot, exclude) for pivot, _ in shocks)
    matrices = {
        variance: _covariance_matrix(variance, label, stacked.series, renamings)
        for variance, label in zip(variances, _covariance_names(variances, name), strict=True)
    }
    cross = _cross_covariances(joint, exclude, matrices, renamings)
    start = _cross_covariances(block.cov, exclude, matrices, renamings)
    if (settled := _diffusion_variance(block)) is not None:
        variance = next(iter(matrices))
        cross, stationary = _diffusions(block, settled / variance, matrices[variance], renamings)
        start = stationary if block.cov.get((0, 0)) == settled else start
    Q = {(a * m + i, b * m + j): x for (a, i, b, j), x in cross.items() if i < m and j < m}
    S = {(a * m + i, b): x for (a, i, b, j), x in cross.items() if i < m <= j}
    H = {(a, b): x for (a, i, b, j), x in cross.items() if i == j == m}
    cov = {(a * m + i, b * m + j): x for (a, i, b, j), x in start.items()}
    each = range(len(renamings))
    constraints = [CovarianceMatrix(sparse.lower_triangle(x, each)) for x in matrices.values()]
    return attrs.evolve(
        stacked,
        Q=stacked.Q | Q,
        H=stacked.H | H,
        S=stacked.S | S,
        cov=stacked.cov | cov,
        constraints=(*stacked.constraints, *constraints),
    )


def _diffusion_variance(block: Block) -> sp.Expr | None:
    """The stationary variance P, if the block is one state with Q = P·(1 − T²) at any spacing."""
    if block.n_states != 1 or block.H or not block.Q:
        return None
    step = block.T.get((0, 0), sp.S.Zero)
    settled = block.Q[0, 0] / (1 - step**2) if step.has(ELAPSED) else ELAPSED
    return None if settled.has(ELAPSED) else settled


def _diffusions(
    block: Block, share: sp.Expr, matrix: Sparse, renamings: Sequence[Renaming]
) -> tuple[Cross, Cross]:
    """The cross terms of Q and of the stationary covariance, for correlated Brownian drivers.

    With `share` = 1 / (2·rate), P[a,b] = Σ[a,b] / (rate[a] + rate[b]) and Q = P·(1 − T[a]·T[b]).
    """
    rates = [(1 / (2 * share)).xreplace(renaming) for renaming in renamings]
    steps = [block.T[0, 0].xreplace(renaming) for renaming in renamings]
    pairs = itertools.permutations(range(len(renamings)), 2)
    start = {(a, 0, b, 0): matrix[a, b] / (rates[a] + rates[b]) for a, b in pairs}
    return {at: x * (1 - steps[at[0]] * steps[at[2]]) for at, x in start.items()}, start


def _variance_in(pivot: sp.Expr, exclude: Collection[sp.Symbol]) -> sp.Expr:
    """The one parameter that a shock's variance is proportional to, or else the whole variance."""
    scales = [p for p in params_in(pivot) if p not in exclude and not (pivot / p).has(p)]
    return scales[0] if len(scales) == 1 else pivot


def _covariance_names(variances: Collection[sp.Expr], name: str) -> list[str]:
    """Names for covariances: `trend.level_var` gives `trend.level_cov`, an expression `cov`."""
    names: list[str] = []
    for variance in variances:
        label = f"{name}.cov"
        if isinstance(variance, Param) and variance.name.startswith(f"{name}."):
            label = variance.name[:-3] if variance.name.endswith("var") else f"{variance.name}_"
            label += "cov"
        names.append(f"{label}{len(names) + 1}" if label in names else label)
    return names


def _covariance_matrix(
    variance: sp.Expr, label: str, series: Sequence[str], renamings: Sequence[Renaming]
) -> Sparse:
    matrix = {(a, a): variance.xreplace(renaming) for a, renaming in enumerate(renamings)}
    for a, b in itertools.combinations(range(len(series)), 2):
        matrix[a, b] = matrix[b, a] = Param(f"{label}[{series[a]},{series[b]}]")
    return matrix


def _cross_covariances(
    cov: Sparse,
    exclude: Collection[sp.Symbol],
    matrices: Mapping[sp.Expr, Sparse],
    renamings: Sequence[Renaming],
) -> Cross:
    """The covariance of row i in copy a with row j in copy b, by (a, i, b, j)."""
    cross: Cross = {}
    for pivot, loading in shocks_of(cov):
        variance = _variance_in(pivot, exclude)
        if variance not in matrices:
            continue
        factors = [(pivot / variance).xreplace(renaming) for renaming in renamings]
        loadings = [{i: x.xreplace(renaming) for i, x in loading.items()} for renaming in renamings]
        for a, b in itertools.permutations(range(len(renamings)), 2):
            factor = factors[a] if factors[a] == factors[b] else sp.sqrt(factors[a] * factors[b])
            for i, j in itertools.product(loading, repeat=2):
                value = matrices[variance][a, b] * factor * loadings[a][i] * loadings[b][j]
                cross[a, i, b, j] = cross.get((a, i, b, j), 0) + value
    return cross


def loaded(block: Block, loadings: Mapping[str, Sequence[sp.Expr]]) -> Block:
    """The processes of `block`, which enter each series with a loading for each of them."""
    if block.densities:
        raise ModelError("A distribution cannot be a factor. Put it on series by `.on`.")
    rows = enumerate(loadings.values())
    matrix = sparse.nonzero({(i, j): value for i, row in rows for j, value in enumerate(row)})
    return attrs.evolve(
        block,
        series=tuple(loadings),
        Z=sparse.product(matrix, block.Z),
        d=sparse.product(matrix, block.d),
        H=sparse.sandwich(matrix, block.H),
        S=sparse.product(block.S, sparse.transpose(matrix)),
        equations=tuple(attrs.evolve(system, observed={}) for system in block.equations),
    )
