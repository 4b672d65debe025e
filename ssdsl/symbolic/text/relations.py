"""Definitions, equalities and inequalities among labels.

An equality is solved for one label, which is then no longer free. An inequality in one label
becomes its bound; any other is solved like an equality, with a new parameter for the margin by
which it holds. So the search meets only bounds, unless an inequality cannot be solved for an
unbounded label: then the likelihood checks it at each point.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import sympy as sp

from ssdsl.errors import hint
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.symbols import Param, params_in
from ssdsl.symbolic.text.arithmetic import Root, applied, evaluated, inverse, root_of, substituted
from ssdsl.symbolic.text.syntax import NAME, Statement, Token

MAX_RELATIONS = 500
_ROUNDING = 1e-12
_MOST_TRIED = 10  # labels, for a numeric solution
_INVERSES = {sp.exp: sp.log, sp.log: sp.exp}


class Relation(NamedTuple):
    """`left` equals `right`, or else is at least that."""

    left: sp.Expr
    right: sp.Expr
    is_equality: bool
    token: Token


def read_relations(
    statements: list[Statement], labels: Collection[str]
) -> tuple[dict[str, sp.Expr], list[Relation]]:
    """The defined parameters and the constraints, in a plain `Param` for each label."""
    if len(statements) > MAX_RELATIONS:
        where = statements[MAX_RELATIONS].operator
        raise where.error(f"The limit is {MAX_RELATIONS} definitions and constraints.")
    defined: dict[str, sp.Expr] = {}

    def value_of(token: Token) -> sp.Expr:
        if token.text in labels:
            return Param(token.text)
        if token.text not in defined:
            advice = hint(token.text, [*labels, *defined])
            raise token.error(f"This is no label, nor defined on an earlier line. {advice}")
        return defined[token.text]

    for left, _, right in (x for x in statements if x.operator.kind == ":="):
        if left.kind != NAME or left.token.text in labels or left.token.text in defined:
            raise left.token.error("A definition needs one new name on its left.")
        defined[left.token.text] = evaluated(right, value_of)
    relations = []
    for left, operator, right in (x for x in statements if x.operator.kind != ":="):
        sides = [evaluated(side, value_of) for side in (left, right)]
        greater, less = sides[::-1] if operator.kind == "<" else sides
        relations.append(Relation(greater, less, operator.kind == "==", operator))
    return defined, relations


class SolvedLabels:
    """What the relations make of the parameters. `known` begins with the labels of fixed paths."""

    def __init__(
        self,
        relations: list[Relation],
        known: Mapping[sp.Expr, sp.Expr],
        variances: Collection[sp.Expr],
        starts: Mapping[str, float],
    ) -> None:
        self.known, self._variances, self._starts = dict(known), variances, starts
        self.bounds: dict[sp.Expr, tuple[float, float]] = {}
        self.inequalities: list[Relation] = []  # unsolved, so checked at each point
        for relation in (x for x in relations if x.is_equality):
            self._equate(self._current(relation))
        joint = [x for x in relations if not x.is_equality and not self._bound(self._current(x))]
        for relation in joint:
            if not self._bound(relation := self._current(relation)):
                self._give_margin(relation)
        self.inequalities = [self._current(x) for x in self.inequalities]

    def _current(self, relation: Relation) -> Relation:
        left, right = (substituted(x, self.known, relation.token) for x in relation[:2])
        return relation._replace(left=left, right=right)

    def _equate(self, relation: Relation) -> None:
        left, right, _, token = relation
        if (residual := applied(sp.Add, [left, -right], token)).is_Number:
            if abs(residual) > _ROUNDING * (abs(left) if left.is_Number else 0):
                raise token.error("The constraint contradicts the fixed values or earlier ones.")
        elif not self._solve(residual, relation):
            raise token.error(
                "The constraint does not determine one label from the others. Put one alone on a "
                "side, or give one a start() near the solution that you mean."
            )

    def _bound(self, relation: Relation) -> bool:
        """Takes an inequality as a bound, if it is linear in one label or holds in any case."""
        left, right, _, token = relation
        if (residual := applied(sp.Add, [left, -right], token)).is_Number:
            if residual < 0:
                raise token.error("The constraint contradicts the fixed values or the others.")
            return True
        if not _is_affine(residual) or not (
            interval := Bound((residual,), "", 0, math.inf).on_symbol()
        ):
            return False
        param, *new = interval
        old = self.bounds.get(param, (0 if param in self._variances else -math.inf, math.inf))
        lower, upper = self.bounds[param] = max(old[0], new[0]), min(old[1], new[1])
        if lower >= upper:
            raise token.error(f"The bounds of {param.name!r} leave no room.")
        return True

    def _give_margin(self, relation: Relation) -> None:
        margin = Param(f"{_written(relation.left)} > {_written(relation.right)}")
        residual = applied(sp.Add, [relation.left, -relation.right, -margin], relation.token)
        if self._solve(residual, relation):
            self.bounds[margin] = 0, math.inf
        else:
            self.inequalities.append(relation)

    def _solve(self, residual: sp.Expr, relation: Relation) -> bool:
        """Eliminates one label by residual = 0, if it can. Variances are tried last, since only a
        free parameter can be estimated at its bound of zero."""
        labels = dict.fromkeys(params_in(relation.left) + params_in(relation.right))
        free = [x for x in labels if x not in self.bounds]
        free.sort(key=lambda x: (x not in relation[:2], x in self._variances))
        guesses = self._starts if relation.is_equality else {}
        for param, value in _solutions(residual, free, guesses, relation.token):
            step = {param: value}
            self.known = {k: substituted(x, step, relation.token) for k, x in self.known.items()}
            self.known |= step
            return True
        return False


def _written(value: sp.Expr) -> str:
    return sp.sstr(value, full_prec=False).replace("**", "^")


def _is_affine(value: sp.Expr) -> bool:
    return all(term.as_coeff_Mul()[1].is_Atom for term in sp.Add.make_args(value))


def _solutions(
    residual: sp.Expr, labels: list[Param], guesses: Mapping[str, float], where: Token
) -> Iterator[tuple[Param, sp.Expr]]:
    """The labels that residual = 0 determines, with their values, the simplest first."""
    slopes = {x: slope for x in labels if (slope := _slope(residual, x, where)) not in (None, 0)}
    for param in sorted(slopes, key=lambda x: not slopes[x].is_Number):
        rest = substituted(residual, {param: sp.S.Zero}, where)
        yield param, applied(sp.Mul, [-rest, inverse(slopes[param], where)], where)
    for param in labels:
        if (value := _isolated(residual, sp.S.Zero, param, where)) is not None:
            yield param, value
    for param in () if residual.has(Root) else (x for x in labels[:_MOST_TRIED] if residual.has(x)):
        if (value := root_of(residual, param, guesses.get(param.name))) is not None:
            yield param, value


def _slope(value: sp.Expr, param: Param, where: Token) -> sp.Expr | None:
    """The coefficient of a parameter in which the value is linear."""
    if value == param or not value.has(param):
        return sp.Integer(int(value == param))
    with_param = [x for x in value.args if x.has(param)]
    if not (value.is_Add or (value.is_Mul and len(with_param) == 1)):
        return None
    if None in (slopes := [_slope(x, param, where) for x in with_param]):
        return None
    others = [x for x in value.args if x not in with_param] if value.is_Mul else []
    return applied(value.func, slopes + others, where)


def _isolated(value: sp.Expr, target: sp.Expr, param: Param, where: Token) -> sp.Expr | None:
    """Solves value = target for a parameter that stands once, within one-to-one functions."""
    if value == param:
        return target
    with_param = [x for x in value.args if x.has(param)]
    if len(with_param) != 1:
        return None
    others = [x for x in value.args if x is not with_param[0]]
    if value.is_Add:
        target = applied(sp.Add, [target, *(-x for x in others)], where)
    elif value.is_Mul:
        target = applied(sp.Mul, [target, *(inverse(x, where) for x in others)], where)
    elif value.is_Pow and value.exp == -1:
        target = inverse(target, where)
    elif value.func in _INVERSES:
        target = applied(_INVERSES[value.func], [target], where)
    else:
        return None
    return _isolated(with_param[0], target, param, where)
