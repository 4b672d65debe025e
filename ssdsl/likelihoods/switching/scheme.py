"""`Scheme`: how a switching model's free parameters give each regime's, and their Markov chain.

Every regime is the one base structure at other values, so all have the same states and starts,
even where a variance is 0 in some.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.errors import Infeasible, ModelError, hint, listing, require_choice
from ssdsl.likelihoods.likelihood import KINDS
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space, restricted, space_for, space_of
from ssdsl.symbolic.symbols import Param, expression, inputs_in, merge_by_name, params_in
from ssdsl.symbolic.tape import Tape

Probabilities = tuple[sp.Expr, ...]
ROUNDING = 1e-14  # in a probability that a formula gives
_TYPED = 1e-9  # in a sum of probabilities that someone wrote down
_NEVER = 1e-100  # a chance that keeps the chain irreducible, and shows in no result
_LAWSONS_MEMORY = 2.0  # periods
Overrides = Sequence[tuple[str, sp.Expr]]


def read_transition(given: Any, labels: Sequence[Hashable]) -> Any:
    """A vector of probabilities, or a tuple of them with one for each previous regime."""
    if isinstance(given, pd.DataFrame):
        given = {label: given.loc[label] for label in given.index}
    if isinstance(given, sp.MatrixBase):
        given = list(given) if 1 in given.shape else given.tolist()
    rows = _by_regime(given, labels, "`transition`")
    if all(isinstance(row, sp.Expr) or not hasattr(row, "__len__") for row in rows):
        return read_probabilities(rows, labels, "`transition`")
    return tuple(
        read_probabilities(row, labels, f"Row {str(label)!r} of `transition`")
        for label, row in zip(labels, rows, strict=True)
    )


def read_probabilities(given: Any, labels: Sequence[Hashable], what: str) -> Probabilities:
    """Numbers or expressions in `Param`s, one for each regime, that sum to 1."""
    values = tuple(expression(x, f"{what}: a probability") for x in _by_regime(given, labels, what))
    for value in values:
        if inputs_in(value):
            raise ModelError(f"{what} may depend on parameters, but not on data as {value} does.")
        if value.is_number and not 0 <= value <= 1:
            raise ModelError(f"{what}: a probability must lie in [0, 1], not {float(value):g}.")
    total = sp.Add(*values)
    total = total if total.is_number else sp.simplify(sp.nsimplify(total, tolerance=1e-12))
    if not total.is_number:
        raise ModelError(
            f"{what}: the probabilities must sum to 1, but sum to {total}. Write one of them as 1 "
            "minus the others."
        )
    if abs(float(total) - 1) > _TYPED:
        raise ModelError(f"{what}: the probabilities must sum to 1, not {float(total):.10g}.")
    return values


def _by_regime(given: Any, labels: Sequence[Hashable], what: str) -> list[Any]:
    """Items in the order of the regimes. Those that have labels are matched by them."""
    if hasattr(given, "keys"):
        keys = list(given.keys())
        if len(keys) == len(labels) and set(keys) == set(labels):
            return [given[label] for label in labels]
        if keys != list(range(len(keys))):
            raise ModelError(f"{what} names {listing(keys)}; the regimes are {listing(labels)}.")
        given = [given[key] for key in keys]
    given = given.tolist() if isinstance(given, np.ndarray) else given
    given = list(given) if isinstance(given, sp.MatrixBase) else given
    if not isinstance(given, list | tuple) or len(given) != len(labels):
        raise ModelError(
            f"{what} needs an entry for each of the {len(labels)} regimes ({listing(labels)}), "
            f"not {given!r}."
        )
    return list(given)


def checked_probabilities(values: np.ndarray, entries: Sequence[sp.Expr]) -> np.ndarray:
    """Rows of probabilities at some parameters, rid of their rounding."""
    if not (valid := (values > -ROUNDING) & (values < 1 + ROUNDING)).all():
        at = int(valid.argmin())
        raise Infeasible(
            f"The probability {entries[at]} must lie in [0, 1], but is {values.flat[at]:g}."
        )
    values = np.maximum(values, 0)
    return values / values.sum(axis=-1, keepdims=True)


def stationary(transition: Sequence[Sequence[Any]] | np.ndarray) -> list[Any]:
    """The probabilities that the chain keeps, by the elimination of Grassmann, Taksar and Heyman
    (1985). It never subtracts, and takes numbers or those of a tape."""
    R = [[chance + _NEVER for chance in row] for row in transition]
    for last in range(len(R) - 1, 0, -1):
        leaving = sum(R[last][:last])
        for i in range(last):
            R[i][last] = R[i][last] / leaving
            for j in range(last):
                R[i][j] = R[i][j] + R[i][last] * R[last][j]
    shares: list[Any] = [1.0]
    for j in range(1, len(R)):
        shares.append(sum(share * R[i][j] for i, share in enumerate(shares)))
    return [share / sum(shares) for share in shares]


def recurrent(transition: np.ndarray) -> np.ndarray:
    """The regimes that the chain keeps coming back to, from wherever it starts."""
    reaches = np.linalg.matrix_power(transition + np.eye(len(transition)) > 0, len(transition))
    if not (is_recurrent := reaches.all(axis=0)).any():
        raise Infeasible(
            "The regimes fall into groups that `transition` never leaves, so the chain has no one "
            "stationary distribution to start from. Give `initial`."
        )
    return np.asarray(is_recurrent)


class Scheme:
    """A base structure, its regimes and their chain, whatever the data."""

    def __init__(
        self,
        base: Structure,
        regimes: Sequence[tuple[Hashable, Overrides]],
        transition: Sequence,
        initial: Probabilities | None,
        adaptive: bool | float,
    ) -> None:
        self.base, self.labels, self.adaptive = base, [label for label, _ in regimes], adaptive
        self.memory = _LAWSONS_MEMORY if adaptive is True else float(adaptive)
        self.is_markov = isinstance(transition[0], tuple)
        self._has_initial = initial is not None
        rows = transition if self.is_markov else [transition] * len(regimes)
        entries = [*(x for row in rows for x in row), *(initial or ())]
        values = [_values_in(base, label, overrides) for label, overrides in regimes]
        used = {s for x in (*entries, *(x for row in values for x in row)) for s in x.free_symbols}
        merged = merge_by_name({*used, *base.space.params, *base.inputs.values()})
        # By regime, what stands for each parameter of the base.
        self.values = [[x.xreplace(merged) for x in row] for row in values]
        self.entries = [x.xreplace(merged) for x in entries]  # the transition matrix, and `initial`
        space = _joined([*map(self._regime_space, self.labels, self.values), self._own_space()])
        named = {p.name for _, overrides in regimes for _, x in overrides for p in params_in(x)}
        spare = base.spare and (base.spare | named).difference(space.names)
        self.space = attrs.evolve(space, spare=spare)
        self.in_regimes = Function([x for row in self.values for x in row], self.space.params)
        self.probabilities = Function(self.entries, self.space.params)
        self._fixed_chain: tuple[np.ndarray, np.ndarray] | None = None
        if all(x.is_number for x in self.entries):
            self._fixed_chain = self.chain_at(np.zeros(len(self.space.params)))

    def _regime_space(self, label: Hashable, values: Sequence[sp.Expr]) -> Space:
        replacements = dict(zip(self.base.space.names, values, strict=True))
        try:
            return space_of(restricted(self.base.block, replacements))
        except ModelError as error:
            raise ModelError(f"In regime {str(label)!r}: {error}") from None

    def _own_space(self) -> Space:
        every = (*(x for row in self.values for x in row), *self.entries)
        params = list(dict.fromkeys(p for x in every for p in params_in(x)))
        return space_for(params, {}, [Bound((x,), "A probability", 0, 1) for x in self.entries])

    def regimes_at(self, theta: np.ndarray) -> np.ndarray:
        """The parameters of the base, a row for each regime."""
        return np.reshape(self.in_regimes(theta), (len(self.labels), len(self.base.space.params)))

    def chain_at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of the first regime, and the transition matrix."""
        if self._fixed_chain:
            return self._fixed_chain
        k = len(self.labels)
        rows = checked_probabilities(np.reshape(self.probabilities(theta), (-1, k)), self.entries)
        if self._has_initial or not self.is_markov:
            return rows[-1], rows[:k]
        return np.array(stationary(rows)) * recurrent(rows), rows

    @cached_property
    def tape(self) -> Tape:
        """The base's parameters by regime, the transition matrix, and the first probabilities."""
        tape, k = Tape(len(self.space.params)), len(self.labels)
        symbols = dict(zip(self.space.params, tape.arguments, strict=True))
        entries = tape.trace(self.entries, symbols)
        rows = [entries[first : first + k] for first in range(0, len(entries), k)]
        first = rows[-1] if self._has_initial or not self.is_markov else stationary(rows)
        return tape.close(
            [*tape.trace(self.in_regimes.expressions, symbols), *entries[: k * k], *first]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tape"}

    def switches_in(self, values: Iterable[sp.Expr]) -> list[str]:
        """The parameters of the base in these expressions that differ between regimes."""
        used = {p for value in values for p in params_in(value)}
        columns = zip(self.base.space.params, zip(*self.values, strict=True), strict=True)
        return [param.name for param, column in columns if param in used and len({*column}) > 1]

    def switches_on_diffuse_states(self) -> list[str]:
        """The switching parameters in the effect of the diffuse states on the data."""
        block = self.base.block
        moved = sparse.reachable(block.starting(Start.DIFFUSE, Start.DIFFUSE_BEFORE), block.T)
        return self.switches_in(
            x for m in (block.T, block.Z) for (_, j), x in m.items() if j in moved
        )

    def likelihood(self, chosen: str | None, default: str) -> str:
        """The kind of likelihood, where `default` is that of the base model."""
        if chosen is None:
            return "diffuse" if self.switches_on_diffuse_states() else default
        require_choice("likelihood", chosen, KINDS)
        if chosen == "profile":
            raise ModelError("A switching model has no profile likelihood. Use 'diffuse'.")
        if chosen == "marginal" and (names := self.switches_on_diffuse_states()):
            raise ModelError(
                f"There is no marginal likelihood, since {names[0]!r} switches the effect of the "
                "diffuse states. Use 'diffuse'."
            )
        return chosen


def _values_in(base: Structure, label: Hashable, overrides: Overrides) -> list[sp.Expr]:
    """The base's parameters in one regime. A name without its series stands for every copy."""
    free = dict(zip(base.space.names, base.space.params, strict=True))
    values: dict[str, sp.Expr] = dict(free)
    for name, value in sorted(overrides, key=lambda item: item[0] in free):
        if inputs_in(value):
            raise ModelError(
                f"Regime {str(label)!r} sets {name!r} to {value}, which reads the data. Put the "
                "Input in the model, times a parameter, and override that parameter."
            )
        copies = [f"[{series}]" for series in base.block.series if f"{name}[{series}]" in free]
        is_spare = any(x == name or x.startswith(f"{name}[") for x in base.spare)
        if name not in free and not copies and not is_spare:
            raise ModelError(
                f"Regime {str(label)!r} overrides {name!r}, which is not a free parameter of the "
                f"model. {hint(name, free)}"
            )
        for suffix in [""] if name in free else copies:
            own = {p: free.get(p.name + suffix, p) for p in params_in(value) if p.name not in free}
            values[name + suffix] = value.xreplace(own)
    return list(values.values())


def _joined(spaces: Sequence[Space]) -> Space:
    """The parameters of all the spaces, within the bounds of each."""
    params: list[Param] = list(dict.fromkeys(p for space in spaces for p in space.params))
    lower, upper = np.full(len(params), -np.inf), np.full(len(params), np.inf)
    variances = set[int]()
    for space in spaces:
        at = [params.index(param) for param in space.params]
        lower[at] = np.maximum(lower[at], space.lower)
        upper[at] = np.minimum(upper[at], space.upper)
        variances.update(at[i] for i in space.variances)
    if (closed := lower >= upper).any():
        raise ModelError(f"The regimes leave no room for {params[closed.argmax()].name!r}.")
    constraints = tuple(dict.fromkeys(h for space in spaces for h in space.constraints))
    names = tuple(param.name for param in params)
    return Space(tuple(params), names, lower, upper, frozenset(variances), constraints)
