"""The matrices of an SEM that a text's paths give."""

import itertools
import math
from collections.abc import Container, Iterable, Sequence

import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.sem import (
    AXES,
    COVARIES,
    INTERCEPT,
    MEASURES,
    REGRESSES,
    SCALE,
    THRESHOLD,
    Form,
    Path,
    path_text,
    total_effects,
)
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import params_in, symbols_in

_MOST_ROUTES = 50_000


def form_of_paths(
    paths: Sequence[tuple[str, str, str, sp.Expr, str]],
    factors: tuple[str, ...],
    observed: tuple[str, ...],
    exogenous: tuple[str, ...],
) -> Form:
    """The form of paths given as (left, operator, right, value, label). An observed variable that
    explains another is a latent one too, which it measures without error."""
    predictors = {right for _, operator, right, *_ in paths if operator == REGRESSES}
    latent = factors + tuple(name for name in observed if name in predictors)
    m, n = len(latent), len(latent) + len(observed)
    at = {name: i for i, name in reversed(list(enumerate(latent + observed + exogenous)))}
    at |= {name: i + 1 for name, i in at.items() if i >= n} | {"": n}
    written = []
    for left, operator, right, value, label in paths:
        other = at[left if operator == THRESHOLD else right]
        ends = (other, at[left]) if operator == MEASURES else (at[left], other)
        written.append(Path(path_text(left, operator, right), operator, *ends, value, label))
    params = tuple(dict.fromkeys(param for path in written for param in params_in(path.value)))
    written = _in_delta_form(written, latent + observed, m)
    copies = [(m + observed.index(latent[j]), j) for j in range(len(factors), m)]
    entries = [*written, *(Path("", MEASURES, i, j, sp.S.One) for i, j in copies)]
    names = observed, (INTERCEPT, *exogenous), latent
    return Form(_matrices_of(entries, m, n), *names, params, (), tuple(written))


def _in_delta_form(paths: list[Path], equations: tuple[str, ...], m: int) -> list[Path]:
    """The paths, with each ordered variable's error variance set so that its whole variance, given
    the exogenous columns, is 1/δ² for its scale factor δ (Muthén 1984). The first `m` equations
    are latent."""
    if not (scales := {x.target: x.value for x in paths if x.operator == SCALE}):
        return paths
    parents, errors = [dict[int, sp.Expr]() for _ in equations], dict[tuple[int, int], sp.Expr]()
    for _, operator, i, j, value, _ in (x for x in paths if x.value is not sp.S.Zero):
        if operator == COVARIES:
            errors[i, j] = errors[j, i] = value
        elif operator in (MEASURES, REGRESSES) and j < m:
            parents[i][j] = value
    B = {(i, j): value for i in range(m) for j, value in parents[i].items()}
    causes_first = sparse.strong_groups(range(m), B)
    _require_short_chains(B, causes_first, scales)
    total = total_effects(B, m)
    for i in (i for i in itertools.chain(*causes_first, range(m, len(equations))) if i in scales):
        routes = [(j, (parents[i][k], x)) for (k, j), x in total.items() if k in parents[i]]
        if any(j == i for j, _ in routes):
            raise ModelError(
                f"The ordered variable {equations[i]!r} is part of a feedback loop, which is not "
                "supported."
            )
        pairs = itertools.product([(i, ()), *routes], repeat=2)
        explained = [(*a, *b, errors[j, k]) for (j, a), (k, b) in pairs if (j, k) in errors]
        errors[i, i] = _left_over(scales[i], explained)
    is_left_over = (x.operator == COVARIES and x.target == x.source in scales for x in paths)
    marked = zip(paths, is_left_over, strict=True)
    return [x._replace(value=errors[x.target, x.target]) if left else x for x, left in marked]


def _left_over(scale: sp.Expr, products: list[tuple[sp.Expr, ...]]) -> sp.Expr:
    """1/δ² less the products. They stay as they stand: sympy takes longer over them than a fit."""
    terms = [scale if scale is sp.S.One else scale**-2]
    for product in products:
        factors = [x for x in product if x is not sp.S.One]
        terms.append(sp.Mul._from_args((sp.S.NegativeOne, *factors), is_commutative=True))
    variance = sp.Add._from_args(tuple(terms), is_commutative=True)
    return variance if symbols_in(variance) else variance.doit()


def _require_short_chains(
    B: Sparse, causes_first: list[list[int]], ordered: Container[int]
) -> None:
    """Refuses paths along which the formulas of the variances, which hold one another, would grow
    past a limit. They have about a term for each route into a variable."""
    terms: dict[int, int] = {}
    for group in causes_first:
        count = 1 + sum(terms.get(j, 0) * (1 + (j in ordered)) for i, j in B if i in group)
        terms |= dict.fromkeys(group, count * math.factorial(len(group)))
    if max(terms.values(), default=0) > _MOST_ROUTES:
        raise ModelError(
            "The chains of paths that lead to the ordered variables are too long, or too many, for "
            "their residual variances to be written out."
        )


def _matrices_of(paths: Iterable[Path], m: int, n: int) -> dict[str, Sparse]:
    matrices: dict[str, Sparse] = {name: {} for name in AXES}
    for _, operator, i, j, value, _ in paths:
        if value is sp.S.Zero or operator in (THRESHOLD, SCALE):
            continue
        if operator != COVARIES:
            name = ("B" if j < n else "Gamma") if i < m else ("Lambda" if j < n else "tau")
            matrices[name][i if i < m else i - m, j if j < n else j - n] = value
        elif (i < m) != (j < m):
            matrices["cross_cov"][min(i, j), max(i, j) - m] = value
        else:
            matrix, first = (matrices["zeta_cov"], 0) if i < m else (matrices["eps_cov"], m)
            matrix[i - first, j - first] = matrix[j - first, i - first] = value
    return matrices
