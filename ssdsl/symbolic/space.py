"""The parameter space of a block: which are free, what confines them, and restricting them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Bound, Constraint, CovarianceMatrix, LagMatrices
from ssdsl.symbolic.exponential import with_diffusions
from ssdsl.symbolic.factoring import careful_factoring
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import (
    Param,
    expression,
    finite_number,
    in_brief,
    params_in,
    symbols_in,
    symbols_of,
)

Replacements = dict[str, sp.Expr]


@attrs.frozen(eq=False, slots=False)
class Space:
    """The free parameters in order, their bounds, and the constraints that join some of them."""

    params: tuple[Param, ...]
    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    variances: frozenset[int]  # the positions of the parameters that scale a variance
    constraints: tuple[Constraint, ...]
    spare: frozenset[str] = frozenset()  # parameters of dropped regressors, accepted and ignored

    @property
    def symbols(self) -> dict[str, Param]:
        return dict(zip(self.names, self.params, strict=True))

    @cached_property
    def _by_symbol(self) -> dict[sp.Expr, int]:
        return {param: at for at, param in enumerate(self.params)}

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @property
    def has_zero_inside(self) -> np.ndarray:
        """Which parameters may take either sign, so that a z test against 0 is valid."""
        is_variance = np.isin(np.arange(len(self.names)), list(self.variances))
        return (self.lower < 0) & (self.upper > 0) & ~is_variance

    def positions(self, values: Sequence[sp.Expr]) -> list[int] | None:
        """The positions of these expressions, or None unless each is a different free parameter."""
        if values is self.params:
            return list(range(len(values)))
        positions = [self._by_symbol[value] for value in values if value in self._by_symbol]
        return positions if len(set(positions)) == len(values) else None

    def partial(self, given: object, what: str) -> dict[int, float]:
        """By position, the values that a user gave by name, checked against their bounds."""
        if not hasattr(given, "items"):
            raise ModelError(f"`{what}` must map parameter names to numbers, not {given!r}.")
        values = {}
        for key, value in given.items():
            if (name := str(key)) in self.spare:
                continue
            if name not in self._by_name:
                raise ModelError(f"{name!r} is not a free parameter. {hint(name, self.names)}")
            at, number = self._by_name[name], finite_number(value, f"Parameter {name!r}")
            if not self.lower[at] <= number <= self.upper[at]:
                raise ModelError(self.complaint(at, {at: number}))
            values[at] = number
        return values

    def complaint(self, at: int | np.integer, values: np.ndarray | Mapping[int, float]) -> str:
        """The message for a value at position `at` that lies outside its bounds."""
        at = int(at)
        reason = "a variance" if at in self.variances and values[at] < 0 else "bounded"
        return (
            f"{self.names[at]!r} is {reason} and must lie in [{self.lower[at]:g}, "
            f"{self.upper[at]:g}], not {values[at]:g}."
        )

    def vector(self, given: object) -> np.ndarray:
        """The values of all the parameters, in order."""
        values = self.partial({} if given is None else given, "params")
        if absent := [name for at, name in enumerate(self.names) if at not in values]:
            raise ModelError(f"`params` has no value for {listing(absent)}.")
        return np.array([values[at] for at in range(len(self.names))], float)

    def by_symbol(self, given: object) -> dict[Param, float]:
        return dict(zip(self.params, self.vector(given).tolist(), strict=True))


def space_of(block: Block) -> Space:
    covariances = {"Q": sparse.mapped(block.Q, with_diffusions)}
    derived = {i for system in block.equations for i in system.states}
    covariances["the initial cov"] = {at: x for at, x in block.cov.items() if at[0] not in derived}
    covariances |= {f"H of {term.name!r}": term.H for term in block.terms}
    for at, system in enumerate(block.equations):
        first = {(i, i): x for (i, _), x in system.first_var.items()}
        covariances |= {f"the shocks of text {at + 1}": system.cov, f"text {at + 1}'s start": first}
    for x in block.densities:
        for slot, value in zip(x.slots, x.values, strict=True):
            if slot.name == "var":
                covariances[f"{x.term!r}, for series {x.series + 1},"] = {(0, 0): value}
    return space_for(_in_order(block), covariances, block.constraints)


def space_for(
    params: Sequence[Param],
    covariances: Mapping[str, Sparse] = MappingProxyType({}),
    constraints: Sequence[Constraint] = (),
) -> Space:
    """The space of `params`, given the matrices that must stay positive semidefinite."""
    lower, upper = np.array([param.bounds for param in params], float).reshape(-1, 2).T.copy()
    position = {param: at for at, param in enumerate(params)}
    structural = [h for h in constraints if not isinstance(h, Bound | CovarianceMatrix)]
    constrained = {value for h in structural for value in h.values}
    variances, bounds = set(), [h for h in constraints if isinstance(h, Bound)]
    for name, matrix in covariances.items():
        for value in {x for (i, j), x in matrix.items() if i == j}:
            if isinstance(value, Param) and value not in constrained:
                variances.add(at := position[value])
                lower[at] = max(lower[at], 0)
                continue
            if (scale := _scale_of(value, constrained)) is not None:
                variances.add(position[scale])
                lower[position[scale]] = max(lower[position[scale]], 0)
            summed = (p for p in params_in(value) if p.lower == 0 and _is_linear(value, p))
            variances |= {position[p] for p in summed if p not in constrained}
            bounds.append(Bound((value,), f"A variance in {name}", 0, math.inf))
    for bound in bounds:
        _tighten(bound, position, lower, upper)
    for bound in bounds:  # q·θ is a variance only for q ≥ 0, once θ is known to be one
        if (bound.lower, bound.upper) == (0, math.inf) and bound.values[0].is_Mul:
            factors = bound.values[0].args
            rest = [x for x in factors if x not in position or lower[position[x]] < 0]
            if len(rest) < len(factors) and len(symbols_of(rest)) == 1:
                _tighten(attrs.evolve(bound, values=(sp.Mul(*rest),)), position, lower, upper)
    for param, low, high in zip(params, lower.tolist(), upper.tolist(), strict=True):
        _require_room(param, low, high)
    joint = [*constraints, *(h for matrix in covariances.values() for h in _free_blocks(matrix))]
    names = tuple(param.name for param in params)
    return Space(
        tuple(params), names, lower, upper, frozenset(variances), tuple(dict.fromkeys(joint))
    )


def _require_room(param: Param, low: float, high: float) -> None:
    if low >= high:
        raise ModelError(
            f"{param.name!r} must be at least {low:g} and at most {high:g}, by its bounds and its "
            "uses as a variance or a bounded value, which leaves no room. Fix it, or untie it."
        )
    if param.start is not None and not low <= param.start <= high:
        raise ModelError(
            f"The start of {param.name!r} is {param.start:g}, but as a variance or a bounded "
            f"value it must lie in [{low:g}, {high:g}]."
        )


def _scale_of(value: sp.Expr, others: set[sp.Expr]) -> Param | None:
    """The parameter that a variance is a positive multiple of, if there is just one."""
    factors = sp.Mul.make_args(value)
    scales = [x for x in factors if isinstance(x, Param) and x not in others]
    rest = [x for x in factors if x not in scales]
    others_in = symbols_of(rest)
    if len(scales) != 1 or scales[0] in others_in:
        return None
    return None if rest and not others_in and sp.Mul(*rest) < 0 else scales[0]


def _is_linear(value: sp.Expr, param: Param) -> bool:
    held = [part for part in value.args if param in symbols_in(part)]
    linear_form = value.is_Add or (value.is_Mul and len(held) == 1)
    return value == param or (linear_form and all(_is_linear(part, param) for part in held))


def _tighten(
    bound: Bound, position: Mapping[Param, int], lower: np.ndarray, upper: np.ndarray
) -> None:
    """Turns a bound on a·θ + b into one on θ; a bound on a number is checked at once."""
    bound.require_met()
    if (on_symbol := bound.on_symbol()) and on_symbol[0] in position:
        symbol, low, high = on_symbol
        at = position[symbol]
        lower[at], upper[at] = max(lower[at], low), min(upper[at], high)


def _free_blocks(matrix: Sparse) -> Iterator[CovarianceMatrix]:
    """The blocks of a covariance matrix in which every entry is a parameter."""
    links = [(i, j) for i, j in matrix if i != j]
    for group in sparse.linked_groups(sorted({i for i, _ in links}), links):
        values = sparse.lower_triangle(matrix, group)
        if len(group) > 1 and all(isinstance(value, Param) for value in values):
            yield CovarianceMatrix(values)


def _in_order(block: Block) -> list[Param]:
    """A block's parameters term by term: constrained ones first, and variances last."""
    ranked = (h for h in block.constraints if type(h) not in (CovarianceMatrix, Bound, LagMatrices))
    constrained = [x for h in ranked for x in h.values]
    rank = {value: at for at, value in reversed(list(enumerate(constrained)))}
    ordered: dict[Param, None] = {}
    for term in block.terms:
        states = set(term.states)
        rows = {
            name: {at: x for at, x in getattr(block, name).items() if at[name == "Z"] in states}
            for name in ("T", "Z", "c", "Q", "mean", "cov")
        }
        written = (x for s in block.equations if s.term == term.name for x in s.expressions())
        ordered |= dict.fromkeys(p for x in written for p in params_in(x))
        means = _params(rows["T"], rows["Z"], rows["c"], term.d, rows["mean"])
        covariances = (rows["Q"], term.H, rows["cov"])
        diagonals = [{at: x for at, x in cov.items() if at[0] == at[1]} for cov in covariances]
        params = dict.fromkeys([*means, *_params(*diagonals), *_params(*covariances, term.S)])
        ordered |= dict.fromkeys(
            sorted(params, key=lambda param: rank.get(param, len(constrained)))
        )
        values = (value for x in block.densities if x.term == term.name for value in x.values)
        ordered |= dict.fromkeys(param for value in values for param in params_in(value))
    return list(ordered | dict.fromkeys(_params(block.latent)))


def _params(*matrices: Sparse) -> Iterable[Param]:
    entries = dict.fromkeys(matrix[at] for matrix in matrices for at in sorted(matrix))
    return [param for value in entries for param in params_in(value)]


def solve_restrictions(given: object, space: Space) -> Replacements:
    """What replaces each restricted parameter, in terms of those that stay free."""
    free = space.symbols
    bounds = dict(zip(space.names, zip(space.lower, space.upper, strict=True), strict=True))
    if hasattr(given, "items"):
        pairs = [
            (_parameter(key, free), expression(value, f"The restriction on {str(key)!r}"))
            for key, value in given.items()
        ]
    else:
        pairs = [_sides(equation, free) for equation in _equations(given)]
    solved: dict[Param, sp.Expr] = {}
    for left, right in pairs:
        left, right = (_by_name(side, free).xreplace(solved) for side in (left, right))
        if step := _eliminate(left, right, bounds):
            solved = {param: value.xreplace(step) for param, value in solved.items()} | step
    for param, value in solved.items():
        if bounds[param.name] == (0, math.inf):  # `restricted` checks all other bounds
            Bound((value,), param.name, 0, math.inf).require_met()
    return {param.name: value for param, value in solved.items()}


def _equations(given: object) -> Sequence[object]:
    """The equations as a list, without those that sympy has already found to be true."""
    equations = given if isinstance(given, list | tuple) else [given]
    if any(equation is sp.false for equation in equations):
        raise ModelError("One of the restrictions can never hold: sympy.Eq made it False.")
    return [equation for equation in equations if equation is not sp.true]


def _parameter(key: object, free: Mapping[str, Param]) -> Param:
    name = str(key)
    if name not in free:
        raise ModelError(f"{name!r} is not a free parameter of the model. {hint(name, free)}")
    return free[name]


def _sides(equation: object, free: Mapping[str, Param]) -> tuple[sp.Expr, sp.Expr]:
    if not isinstance(equation, sp.Equality):
        raise ModelError(
            f"Restrictions are a mapping from names to values, or a list of sympy.Eq, not "
            f"{in_brief(repr(equation))}."
        )
    what = f"The restriction {in_brief(equation)}"
    left, right = (expression(side, what) for side in equation.args)
    params = params_in(left - right)
    if params and not any(param.name in free for param in params):
        _parameter(params[0], free)
    return left, right


def _by_name(value: sp.Expr, free: Mapping[str, Param]) -> sp.Expr:
    """The expression with each bare `Param` of a known name read as the model's own."""
    bare = [p for p in params_in(value) if p.name in free and p == Param(p.name)]
    return value.xreplace({param: free[param.name] for param in bare})


@careful_factoring()
def _eliminate(
    left: sp.Expr, right: sp.Expr, free: Mapping[str, tuple[float, float]]
) -> dict[Param, sp.Expr]:
    """Solves left = right for one free parameter, by preference the first on the left."""
    if isinstance(left, Param) and left.name in free and not right.has(left):
        return {left: right}
    if sp.simplify(left - right) == 0:
        return {}
    for param in (*params_in(left), *params_in(right)):
        try:
            roots = sp.solve(left - right, param) if param.name in free else []
        except NotImplementedError:
            continue
        if len(roots) > 1:
            low, high = free[param.name]
            roots = [x for x in roots if not (x.is_number and x.is_real) or low <= x <= high]
        if len(roots) == 1:
            return {param: roots[0]}
    raise ModelError(
        f"The restriction {in_brief(left)} = {in_brief(right)} has no single solution for a free "
        "parameter: it contradicts another, or has several roots."
    )


def restricted(block: Block, replacements: Mapping[str, sp.Expr]) -> Block:
    """The block with the named parameters replaced. A replacement keeps the parameter's bounds."""
    params = sorted(
        (s for s in block.free_symbols() if isinstance(s, Param) and s.name in replacements),
        key=str,
    )
    bounds = [Bound((p,), p.name, *p.bounds) for p in params if (p.lower, p.upper) != (None, None)]
    block = attrs.evolve(block, constraints=(*block.constraints, *bounds))
    block = block.substituted({param: replacements[param.name] for param in params})
    for bound in block.constraints:
        if isinstance(bound, Bound):
            bound.require_met()
    if params and any(x.has(sp.nan, sp.zoo) for x in set(block.expressions())):
        raise ModelError(f"Restricting {listing(params)} leaves an entry of the model undefined.")
    return block
