"""Restrictions on parameters: solving them, and applying them to a block."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import sympy as sp

from ssdsl.errors import ModelError, hint
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.hints import Within
from ssdsl.symbolic.symbols import Param, expression, params_in

Replacements = dict[str, sp.Expr]


def solve_restrictions(given: Any, free: Mapping[str, Param]) -> Replacements:
    """What replaces each restricted parameter, in terms of those that stay free."""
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
        if step := _eliminate(left, right, free):
            solved = {param: value.xreplace(step) for param, value in solved.items()} | step
    return {param.name: value for param, value in solved.items()}


def _equations(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _parameter(key: Any, free: Mapping[str, Param]) -> Param:
    name = str(key)
    if name not in free:
        raise ModelError(f"{name!r} is not a free parameter of the model. {hint(name, free)}")
    return free[name]


def _sides(equation: Any, free: Mapping[str, Param]) -> tuple[sp.Expr, sp.Expr]:
    if not isinstance(equation, sp.Equality):
        raise ModelError(
            f"Restrictions are a mapping from names to values, or a list of sympy.Eq, not "
            f"{equation!r}."
        )
    left, right = (expression(side, f"The restriction {equation}") for side in equation.args)
    params = params_in(left - right)
    if params and not any(param.name in free for param in params):
        _parameter(params[0], free)
    return left, right


def _by_name(value: sp.Expr, free: Mapping[str, Param]) -> sp.Expr:
    """The expression with each bare `Param` of a known name read as the model's own."""
    bare = [p for p in params_in(value) if p.name in free and p == Param(p.name)]
    return value.xreplace({param: free[param.name] for param in bare})


def _eliminate(left: sp.Expr, right: sp.Expr, free: Mapping[str, Param]) -> dict[Param, sp.Expr]:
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
        if len(roots) == 1:
            return {param: roots[0]}
    raise ModelError(
        f"The restriction {left} = {right} has no single solution for a free parameter: it "
        "contradicts another, or has several roots."
    )


def restricted(block: Block, replacements: Mapping[str, sp.Expr]) -> Block:
    """The block with the named parameters replaced. What replaces one keeps its bounds."""
    found = sorted(
        (s for s in block.free_symbols() if isinstance(s, Param) and s.name in replacements),
        key=str,
    )
    bounds = [Within((p,), p.name, *p.bounds) for p in found if (p.lower, p.upper) != (None, None)]
    block = attrs.evolve(block, hints=(*block.hints, *bounds))
    return block.substituted({param: replacements[param.name] for param in found})
