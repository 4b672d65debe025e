"""A user's own component, as its symbolic block."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import sympy as sp

from ssdsl.components.base import Component
from ssdsl.components.distributions import Distribution
from ssdsl.data import Recipe, Source
from ssdsl.limits import MAX_PERIODS
from ssdsl.models.composition import Scope
from ssdsl.storage.expressions import Expressions, from_expression
from ssdsl.storage.plain import (
    from_numbers,
    from_table,
    require,
    texts,
    to_numbers,
    to_table,
    typed,
    without_empty,
)
from ssdsl.symbolic import constraints, sparse
from ssdsl.symbolic.block import Block, Start, require_size
from ssdsl.symbolic.density import SIGNAL, Density, Y
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, expression, params_in, renamed
from ssdsl.symbolic.system import System, system_of

# What runs down and across each matrix: states (m), series (p), coefficients (k) or one.
_SHAPES = {"T": "mm", "Z": "pm", "Q": "mm", "H": "pp", "c": "m1", "d": "p1", "S": "mp"}
_SHAPES |= {"mean": "m1", "cov": "mm", "coefficient_map": "km"}
_SYMMETRIC = ("Q", "H", "cov")
_SLOPE_LISTS = ("endogenous", "included", "instruments")
_STARTS = {
    "default": Start.AUTO,
    "diffuse": Start.DIFFUSE,
    "stationary": Start.STATIONARY,
    "known": Start.KNOWN,
    "known_before": Start.BEFORE,
    "diffuse_before": Start.DIFFUSE_BEFORE,
}
_ROLES = {
    "stable": constraints.Stable,
    "period": constraints.Period,
    "covariance": constraints.CovarianceMatrix,
    "slopes": constraints.Slopes,
    "inverse": constraints.Inverse,
    "within": constraints.Bound,
}


@attrs.frozen
class SavedDistribution(Distribution):
    """The source of a saved density. Files hold no code, so it has no `draw`."""


@attrs.frozen(repr=False)
class SavedComponent(Component):
    """A user's own component as a file holds it: its block, without its class."""

    title: str  # the name of the class
    stem: str  # its default name
    prefix: str  # the name under which its own parameters stand in the block
    saved: Block
    tables: tuple[Source, ...] = ()
    recipes: tuple[tuple[str, Recipe], ...] = ()

    def block(self) -> System:
        own, name = f"{self.prefix}.", self.name or self.stem
        params = {p for x in self.saved.free_symbols() for p in params_in(x)}
        moved = (p for p in params if p.name.startswith(own) and name != self.prefix)
        names = {p: renamed(p, f"{name}.{p.name.removeprefix(own)}") for p in moved}
        source = SavedDistribution(name=name)
        densities = tuple(attrs.evolve(x, source=source) for x in self.saved.densities)
        return system_of(attrs.evolve(self.saved, densities=densities).substituted(names))

    def _tables(self) -> Sequence[Source]:
        return self.tables

    def _resolved(self, scope: Scope) -> Self:
        for table in self.tables:
            scope.columns_of(table)
        scope.recipes |= dict(self.recipes)
        return self._with(name=self.name or scope.numbered(self.stem))

    def _spelling(self) -> str:
        given = [f"{n}={x!r}" for n in ("name", "initial") if (x := getattr(self, n)) is not None]
        return f"{self.title}({', '.join(['<saved>', *given])}){self._placement.spelling()}"


def from_custom(component: Component, resolved: Component) -> dict[str, Any]:
    """`resolved` is the component with the names that it has in its sum."""
    if isinstance(component, SavedComponent):
        title, stem, recipes = component.title, component.stem, component.recipes
    else:  # a class derived from Regression has columns
        title, stem = type(component).__name__, component.default_name
        recipes = getattr(resolved, "_columns", ())
    described = {
        "class": title,
        "default_name": stem,
        "prefix": resolved.name,
        "tables": [from_table(table.table) for table in component._tables()],
        "inputs": [[name, r.column, r.lag, r.level] for name, r in recipes],
    }
    return without_empty(described | _from_block(resolved._own_block()))


def to_custom(saved: Any, expressions: Expressions, **keywords: Any) -> SavedComponent:
    title, stem, prefix = (typed(saved[key], str) for key in ("class", "default_name", "prefix"))
    tables = tuple(Source(to_table(x)) for x in typed(saved.get("tables", []), list))
    recipes = tuple(
        (typed(name, str), Recipe(typed(column, str), typed(lag, int), typed(level, str, None)))
        for name, column, lag, level in typed(saved.get("inputs", []), list)
    )
    require(all(0 <= recipe.lag <= MAX_PERIODS for _, recipe in recipes), "lag")
    block = _to_block(saved, expressions)
    return SavedComponent(title, stem, prefix, block, tables, recipes, **keywords)


def from_entries(matrix: Sparse, symmetric: bool = False) -> list[list[Any]]:
    """The entries that are not zero, as [row, column, expression]; the upper half if symmetric."""
    kept = ((i, j) for i, j in sorted(matrix) if i <= j or not symmetric)
    return [[int(i), int(j), from_expression(matrix[i, j])] for i, j in kept]


def to_entries(
    saved: Any, shape: Sequence[int], expressions: Expressions, symmetric: bool = False
) -> Sparse:
    matrix = {}
    for i, j, tree in typed(saved, list):
        inside = 0 <= typed(i, int) < shape[0] and 0 <= typed(j, int) < shape[1]
        require(inside and (i, j) not in matrix and (i <= j or not symmetric), "place in a matrix")
        matrix[i, j] = expressions.read(tree)
        expression(matrix[i, j], "An entry of a matrix")
    return sparse.nonzero(matrix | sparse.transpose(matrix) if symmetric else matrix)


def _from_block(block: Block) -> dict[str, Any]:
    start_names = {start: name for name, start in _STARTS.items()}
    return {
        "states": list(block.states),
        "series": list(block.series),
        "starts": [start_names[start] for start in block.starts],
        "coefficients": list(block.coefficients),
        **{name: from_entries(getattr(block, name), name in _SYMMETRIC) for name in _SHAPES},
        "roles": [from_role(constraint) for constraint in block.constraints],
        "densities": [_from_density(density) for density in block.densities],
    }


def _from_density(density: Density) -> dict[str, Any]:
    pairs = zip(density.slots, density.values, strict=True)
    arguments = [[from_expression(slot), from_expression(value)] for slot, value in pairs]
    return {"log_density": from_expression(density.formula), "arguments": arguments}


def _to_density(saved: Any, expressions: Expressions) -> Density:
    pairs = [list(map(expressions.read, typed(x, list))) for x in typed(saved["arguments"], list)]
    slots, values = tuple(slot for slot, _ in pairs), tuple(value for _, value in pairs)
    formula = expression(expressions.read(saved["log_density"]), "A log density")
    require(all(isinstance(slot, Param) for slot in slots), "arguments of a density")
    require(formula.free_symbols <= {Y, SIGNAL, *slots}, "log density")
    return Density(formula, slots, values, None)


def _to_block(saved: Any, expressions: Expressions) -> Block:
    states, series, coefficients = (
        texts(saved.get(key, [])) for key in ("states", "series", "coefficients")
    )
    require_size(len(states), "A component")
    starts = tuple(_STARTS[name] for name in typed(saved.get("starts", []), list))
    require(len(starts) == len(states), "starts")
    sizes = {"m": len(states), "p": len(series) or 1, "k": len(coefficients), "1": 1}
    matrices: dict[str, Any] = {
        name: to_entries(
            saved.get(name, []), [sizes[axis] for axis in axes], expressions, name in _SYMMETRIC
        )
        for name, axes in _SHAPES.items()
    }
    roles = tuple(to_role(role, expressions) for role in typed(saved.get("roles", []), list))
    densities = tuple(_to_density(x, expressions) for x in typed(saved.get("densities", []), list))
    block = Block(states, series, starts, coefficients=coefficients, **matrices)
    return attrs.evolve(block, constraints=roles, densities=densities)


def from_role(constraint: constraints.Constraint) -> dict[str, Any]:
    role = next(name for name, kind in _ROLES.items() if type(constraint) is kind)
    saved = {"role": role, "values": [from_expression(value) for value in constraint.values]}
    match constraint:
        case constraints.Stable():
            return saved | {"sign": constraint.sign, "size": constraint.size}
        case constraints.Bound():
            bounds = from_numbers([constraint.lower, constraint.upper])
            return saved | {"name": constraint.name, "bounds": bounds}
        case constraints.Slopes():
            lists = {key: list(getattr(constraint, key)) for key in _SLOPE_LISTS}
            return saved | {"target": constraint.target} | lists
    return saved


def to_role(saved: Any, expressions: Expressions) -> constraints.Constraint:
    kind = _ROLES[saved["role"]]
    values: tuple[sp.Expr, ...] = tuple(map(expressions.read, typed(saved["values"], list)))
    if kind is constraints.Stable:
        require(typed(saved["sign"], int) in (-1, 1), "sign")
        size = typed(saved.get("size", 1), int)
        require(size > 0 and len(values) % size**2 == 0, "size")
        return constraints.Stable(values, saved["sign"], size)
    if kind is constraints.Slopes:
        endogenous = tuple(typed(x, str) for x in typed(saved["endogenous"], list))
        inputs = [
            tuple(typed(x, str, None) for x in typed(saved[k], list)) for k in _SLOPE_LISTS[1:]
        ]
        require(len(endogenous) == len(values), "slopes")
        return constraints.Slopes(values, typed(saved["target"], str), endogenous, *inputs)
    if kind is constraints.CovarianceMatrix:
        require(len(constraints.CovarianceMatrix(values).cells) == len(values), "covariance")
        return constraints.CovarianceMatrix(values)
    require(len(values) == 1, "role")
    if kind is constraints.Bound:
        return constraints.Bound(values, typed(saved["name"], str), *to_numbers(saved["bounds"], 2))
    return kind(values)
