"""Restrictions on parameters: solving them, and applying them to a block."""

import math
from collections.abc import Mapping, Sequence

import attrs
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.factoring import careful_factoring
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import Param, expression, in_brief, params_in

Replacements = dict[str, sp.Expr]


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
