"""Reads the text of a `Dynamics` into an `EquationSystem`. Its grammar adds to an SEM's:

statement = (name | "d(" name ")") "=" sum | ("initial" | "start") name "=" sum
          | name ":=" sum | name "~~" product | sum ("<" | ">") sum [("<" | ">") sum]
atom      = name "[" ["+" | "-"] number "]" | "shock(" sum ")" | …
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.limits import MAX_LAG, MAX_VARIABLES
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.equation_system import EquationSystem, Link, undetermined_variables
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, in_brief, lagged_input, params_in
from ssdsl.symbolic.text import arithmetic
from ssdsl.symbolic.text.syntax import (
    BREAK,
    CALL,
    NAME,
    NEGATIVE,
    NUMBER,
    PRODUCT,
    QUOTED,
    SUM,
    Node,
    Parser,
    Token,
    tokens_of,
)

_OPERATORS = ("=", ":=", "~~", "<", ">")
_EQUATION, _RATE, _INITIAL, _START = "=", "d", "initial", "start"
_SHOCK, _CONSTANT = "shock", "constant"
_MOST_NESTED_DEFINITIONS = 50
_NO_SHIFTS = "A text in continuous time, with d(…), has no lags or leads."

Linear = dict[tuple[int, int] | str, sp.Expr]  # by (variable, shift), _SHOCK or _CONSTANT


class _Statement(NamedTuple):
    kind: str  # an operator, _RATE, _INITIAL or _START
    left: Node
    right: Node

    @property
    def name(self) -> Token:
        return self.left.token


class _EquationParser(Parser):
    """`shifts` has the lag or lead of each name that has one."""

    def __init__(self, text: str) -> None:
        super().__init__(tokens_of(text, _OPERATORS))
        self.shifts: dict[Token, int] = {}

    def all_statements(self) -> list[_Statement]:
        statements = []
        while self._remaining:
            if not self._takes(BREAK):
                statements += self._statement()
                self._needs("an operator, `;` or a new line", BREAK)
        return statements

    def _statement(self) -> list[_Statement]:
        """One statement, or two for a pair of bounds."""
        first, second = self._remaining[-1], self._remaining[-2]
        if first.text in (_INITIAL, _START) and second.kind in (NAME, QUOTED):
            self._takes(first.kind)
            left = self._plain_name(self._atom())
            self._needs("`=`", "=")
            return [_Statement(first.text, left, self._sum())]
        left = self._sum()
        kind = self._needs("one of =, :=, ~~, < or >", *_OPERATORS).kind
        if kind == "=" and left.kind == CALL and left.token.text == _RATE and len(left.parts) == 1:
            kind, left = _RATE, left.parts[0]
        if kind not in "<>":
            return [_Statement(kind, self._plain_name(left), self._sum())]
        bounds = [_Statement(kind, left, self._sum())]
        if again := self._takes("<", ">"):
            bounds.append(_Statement(again.kind, bounds[0].right, self._sum()))
        return bounds

    def _plain_name(self, node: Node) -> Node:
        if node.kind != NAME or node.token in self.shifts:
            raise node.token.error("The left side must be a name alone, without a lag or a factor.")
        return node

    def _atom(self) -> Node:
        node = super()._atom()
        if node.kind == QUOTED:
            node = Node(NAME, node.token)
        if node.kind == NAME and node.token not in self.shifts and self._takes("["):
            sign = self._takes("+", "-")
            size = self._needs("a number of periods, as in x[-1],", NUMBER)
            if not size.text.isdigit():
                raise size.error("A lag or lead must be a whole number.")
            if float(size.text) > MAX_LAG:
                raise size.error(f"A lag or lead may be at most {MAX_LAG:,}.")
            if not sign and float(size.text):
                raise size.error(f"Write [-{size.text}] for a lag, or [+{size.text}] for a lead.")
            self._needs("`]`", "]")
            self.shifts[node.token] = int(float(sign.kind + size.text)) if sign else 0
        return node


def equations_of(
    text: str, observed: Sequence[str], inputs: Sequence[str]
) -> tuple[EquationSystem, tuple[Bound, ...]]:
    """The equations, and the bounds that are not those of a single parameter."""
    reader = _Reader(text, inputs)
    return reader.system(observed), tuple(reader.bounds)


class _Reader:
    def __init__(self, text: str, inputs: Sequence[str]) -> None:
        parser = _EquationParser(text)
        self._statements, self._shifts = parser.all_statements(), parser.shifts
        self._inputs = inputs
        named = self._by_name(_EQUATION, _RATE, ":=").items()
        self._definitions = {name: x for name, x in named if x.kind == ":="}
        self._equations = {name: x for name, x in named if x.kind != ":="}
        self._number = {name: i for i, name in enumerate(self._equations)}
        self._is_continuous = bool(self._of_kind(_RATE))
        if not self._equations:
            raise ModelError("The model text has no equation, such as 'x = a*x[-1] + shock(v)'.")
        if len(self._equations) > MAX_VARIABLES:
            raise ModelError(
                f"The model text has {len(self._equations):,} equations; the limit is "
                f"{MAX_VARIABLES:,}."
            )
        self._params: dict[str, Param] = {}
        self._values: dict[str, sp.Expr] = {}  # of definitions
        self._mentions: dict[str, Token] = {}  # the first of each parameter
        self._open: list[str] = []  # the definitions that are being read
        self._variance = sp.S.Zero  # of the latest shock
        self._settle_parameters()

    def _of_kind(self, *kinds: str) -> list[_Statement]:
        return [statement for statement in self._statements if statement.kind in kinds]

    def _by_name(self, *kinds: str) -> dict[str, _Statement]:
        named: dict[str, _Statement] = {}
        for statement in self._of_kind(*kinds):
            name = statement.name
            if name.text in named:
                raise name.error(
                    f"The name is defined twice, first at {named[name.text].name.place}."
                )
            if name.text in self._inputs:
                raise name.error("An input comes from the data, and takes no equation.")
            if not name.text:
                raise name.error("A name cannot be empty.")
            named[name.text] = statement
        return named

    def _settle_parameters(self) -> None:
        """Gives each parameter its bounds and start, before any equation uses it."""
        settings: dict[str, dict[str, float]] = {}
        joint = []
        for statement in self._of_kind("<", ">"):
            sides = statement.left, statement.right
            low, high = sides if statement.kind == "<" else sides[::-1]
            small, large = self._in_parameters(low), self._in_parameters(high)
            if small.is_number and isinstance(large, Param):
                options = settings.setdefault(large.name, {})
                options["lower"] = max(float(small), options.get("lower", -math.inf))
            elif large.is_number and isinstance(small, Param):
                options = settings.setdefault(small.name, {})
                options["upper"] = min(float(large), options.get("upper", math.inf))
            else:
                joint.append((low, high))
        for name, statement in self._by_name(_START).items():
            if not isinstance(self._in_parameters(statement.left), Param):
                raise statement.name.error("Only a free parameter takes a start value.")
            if not (value := self._in_parameters(statement.right)).is_number:
                raise statement.right.token.error("A start value must be a number.")
            settings.setdefault(name, {})["start"] = float(value)
        for name, options in settings.items():
            try:
                self._params[name] = Param(name, **options)
            except ModelError as error:
                raise self._mentions.get(name, self._statements[0].name).error(str(error)) from None
        self._values.clear()
        self.bounds = [self._joint_bound(*sides) for sides in joint]

    def _joint_bound(self, low: Node, high: Node) -> Bound:
        room = self._in_parameters(high) - self._in_parameters(low)
        if room.is_number and room < 0:
            raise low.token.error("The inequality can never hold.")
        return Bound((room,), in_brief(room), 0, math.inf)

    def _in_parameters(self, node: Node) -> sp.Expr:
        """An expression that may not read the data."""

        def value_of(token: Token) -> sp.Expr:
            if token.text in self._number or token.text in self._inputs:
                raise token.error("Only parameters and numbers may stand here.")
            return self._value_of(token)

        return arithmetic.evaluated(node, value_of)

    def _value_of(self, token: Token) -> sp.Expr:
        """What a name that is no variable stands for."""
        name, shift = token.text, self._shifts.get(token)
        if name in self._number:
            raise token.error("The term is not linear in the variables.")
        if name in self._inputs:
            if shift and (shift > 0 or self._is_continuous):
                raise token.error(_NO_SHIFTS if self._is_continuous else "An input has no leads.")
            return lagged_input(name, -(shift or 0))
        if shift is not None:
            known = [*self._number, *self._inputs]
            raise token.error(
                "The name has a lag or lead, but is neither a variable nor an input. "
                f"{hint(name, known)}"
            )
        if name in self._definitions:
            return self._definition(token)
        if not name:
            raise token.error("A name cannot be empty.")
        if name == _SHOCK:
            raise token.error("A shock takes its variance, as in shock(v).")
        self._mentions.setdefault(name, token)
        return self._params.get(name) or Param(name)

    def _definition(self, token: Token) -> sp.Expr:
        name = token.text
        if name in self._open:
            raise token.error(f"The definitions of {listing(self._open)} go round in a circle.")
        if len(self._open) >= _MOST_NESTED_DEFINITIONS:
            raise token.error(f"Definitions are nested more than {_MOST_NESTED_DEFINITIONS} deep.")
        if name not in self._values:
            self._open.append(name)
            self._values[name] = self._in_parameters(self._definitions[name].right)
            self._open.pop()
        return self._values[name]

    def _is_random(self, node: Node) -> bool:
        if node.kind == NAME:
            return node.token.text in self._number
        name, functions = node.token.text, (_SHOCK, *arithmetic.FUNCTION_NAMES)
        if node.kind == CALL and name in self._number and name not in functions:
            raise node.token.error(f"Lags and leads take square brackets, as in {name}[-1].")
        return _is_shock(node) or any(map(self._is_random, node.parts))

    def _linear(self, node: Node) -> Linear:
        """The coefficients of the variables and of the shock in an expression, and the rest."""
        token = node.token
        if not self._is_random(node):
            return {_CONSTANT: arithmetic.evaluated(node, self._value_of)}
        if node.kind == NAME:
            if (shift := self._shifts.get(token, 0)) and self._is_continuous:
                raise token.error(_NO_SHIFTS)
            return {(self._number[token.text], shift): sp.S.One}
        if _is_shock(node):
            return self._shock(node)
        if node.kind == NEGATIVE:
            return {key: -x for key, x in self._linear(node.parts[0]).items()}
        if node.kind == SUM:
            return self._summed(node)
        random = [at for at, part in enumerate(node.parts) if self._is_random(part)]
        if node.kind != PRODUCT or len(random) > 1 or node.signs[random[0]] != "*":
            raise token.error(
                f"The term is not linear in the variables and the shock.{self._constant_hint(node)}"
            )
        one = Node(NUMBER, token._replace(text="1"))
        others = tuple(one if at in random else part for at, part in enumerate(node.parts))
        factor = arithmetic.evaluated(node._replace(parts=others), self._value_of)
        terms = self._linear(node.parts[random[0]]).items()
        return {key: arithmetic.applied(sp.Mul, [factor, x], token) for key, x in terms}

    def _constant_hint(self, node: Node) -> str:
        """For a coefficient that was set with `=`, and so became a variable."""
        name = node.token.text
        if node.kind == NAME and name in self._equations:
            is_constant = not self._is_random(self._equations[name].right)
            return f" To make {name!r} a coefficient, write {name} := …" if is_constant else ""
        return next(filter(None, map(self._constant_hint, node.parts)), "")

    def _summed(self, node: Node) -> Linear:
        total: Linear = {}
        for sign, part in zip(node.signs, node.parts, strict=True):
            for key, value in self._linear(part).items():
                if key == _SHOCK and key in total:
                    raise part.token.error(
                        "An equation has at most one shock. Give another its own equation, as in "
                        "e = shock(v)."
                    )
                value = -value if sign == "-" else value
                if key in total:
                    value = arithmetic.applied(sp.Add, [total[key], value], part.token)
                total[key] = value
        return total

    def _shock(self, node: Node) -> Linear:
        if len(node.parts) > 1:
            raise node.token.error("A shock takes one argument, its variance.")
        if self._is_random(node.parts[0]):
            raise node.token.error("A variance that depends on a variable is not linear.")
        self._variance = arithmetic.evaluated(node.parts[0], self._value_of)
        if self._variance.is_number and self._variance < 0:
            raise node.token.error("A variance cannot be negative.")
        return {_SHOCK: sp.S.One} if self._variance != 0 else {}

    def system(self, observed: Sequence[str]) -> EquationSystem:
        for name in observed:
            if name not in self._number:
                raise ModelError(
                    f"The observed variable {name!r} has no equation. {hint(name, self._number)}"
                )
        system = self._read_equations()
        values = {name: self._definition(x.name) for name, x in self._definitions.items()}
        self._require_all_used(system)
        if names := [system.variables[i] for i in undetermined_variables(system)]:
            raise self._equations[names[0]].name.error(
                f"The simultaneous equations of {listing(names)} are singular: they do not "
                "determine their variables."
            )
        return attrs.evolve(
            system,
            observed={self._number[name]: series for series, name in enumerate(observed)},
            defined={name: value for name, value in values.items() if not value.is_number},
            as_written=self._as_written() if values else None,
        )

    def _as_written(self) -> EquationSystem | None:
        """The equations with the definitions left as names, if the limits on a formula allow."""
        self._values = {name: sp.Symbol(name) for name in self._definitions}
        try:
            values = {name: self._in_parameters(x.right) for name, x in self._definitions.items()}
            return attrs.evolve(self._read_equations(), defined=values)
        except ModelError:
            return None

    def _read_equations(self) -> EquationSystem:
        coefficients, constants, weights, cov = {}, {}, {}, {}
        for i, statement in enumerate(self._equations.values()):
            for key, value in self._linear(statement.right).items():
                if value == 0:
                    continue
                if isinstance(key, tuple):
                    coefficients[Link(i, *key)] = value
                elif key == _SHOCK:
                    weights[i, 0], cov[i, i] = value, self._variance
                else:
                    constants[i, 0] = value
        cov |= self._covariances(cov)
        first_mean, first_var = self._given_starts()
        return EquationSystem(
            variables=tuple(self._number),
            observed={},
            coefficients=coefficients,
            constants=constants,
            weights=weights,
            cov=cov,
            rates=frozenset(self._number[x.name.text] for x in self._of_kind(_RATE)),
            first_mean=first_mean,
            first_var=first_var,
        )

    def _variable(self, node: Node) -> int:
        token = node.token
        if node.kind != NAME or token in self._shifts:
            raise token.error("Expected a variable alone here.")
        if token.text not in self._number:
            raise token.error(f"No equation defines this name. {hint(token.text, self._number)}")
        return self._number[token.text]

    def _covariances(self, variances: Sparse) -> Sparse:
        cov: Sparse = {}
        for _, left, right in self._of_kind("~~"):
            is_labelled = right.kind == PRODUCT and right.signs[-1] == "*"
            other = right.parts[-1] if is_labelled else right
            i, j = self._variable(left), self._variable(other)
            for node, k in ((left, i), (other, j)):
                if (k, k) not in variances:
                    raise node.token.error("This variable's equation has no shock to covary.")
            if i == j:
                raise left.token.error("A variance belongs in the equation, as shock(v).")
            if (i, j) in cov:
                raise left.token.error("The covariance is stated twice.")
            if is_labelled:
                label = right._replace(parts=right.parts[:-1], signs=right.signs[:-1])
            else:
                name = f"cov[{left.token.text},{other.token.text}]"
                label = Node(NAME, other.token._replace(text=name))
            cov[i, j] = cov[j, i] = arithmetic.evaluated(label, self._value_of)
        return {at: x for at, x in cov.items() if x != 0}

    def _given_starts(self) -> tuple[dict[int, sp.Expr], Sparse]:
        means, variances = {}, {}
        for name, (_, left, right) in self._by_name(_INITIAL).items():
            i, value = self._variable(left), self._linear(right)
            if any(isinstance(key, tuple) for key in value):
                raise right.token.error("A first value cannot depend on a variable.")
            if self._is_continuous and self._equations[name].kind != _RATE:
                raise left.token.error("In continuous time, only a variable in d(…) takes a start.")
            means[i] = value.get(_CONSTANT, sp.S.Zero)
            if value.get(_SHOCK, 0) != 0:
                variances[i, 0] = value[_SHOCK] ** 2 * self._variance
        return means, variances

    def _require_all_used(self, system: EquationSystem) -> None:
        """A name that only a bound, a start or a definition has is most likely misspelt."""
        used = {param.name for value in system.expressions() for param in params_in(value)}
        for name, token in self._mentions.items():
            if name not in used:
                raise token.error(f"No equation has this parameter. {hint(name, sorted(used))}")


def _is_shock(node: Node) -> bool:
    return node.kind == CALL and node.token.text == _SHOCK
