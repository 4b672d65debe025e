"""`Model` and `Component`: the front that users call."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import sympy as sp

from ssdsl import data as reading
from ssdsl.composition import Placement, Restriction, Scope, compose, fingerprint, term_names
from ssdsl.errors import ModelError
from ssdsl.estimation import fitting
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.method import Method
from ssdsl.estimation.steady import SteadyState, steady_state
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.structure import Structure
from ssdsl.results.fit import Fit
from ssdsl.results.labels import by_observation, by_row
from ssdsl.results.record import Record
from ssdsl.results.result import Result
from ssdsl.results.sampling import Simulation, generator
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.initial import with_initial
from ssdsl.symbolic.moments import Identification, Moments, ReducedForm, identify, reduced_form
from ssdsl.symbolic.restrictions import solve_restrictions
from ssdsl.symbolic.symbols import Param, expression
from ssdsl.symbolic.system import System, block_of, system_of

Params = Mapping[str, float]
_STRUCTURES: dict[Hashable, Structure] = {}
_MOST_STRUCTURES = 256


def _moments(structure: Structure) -> Moments:
    return Moments(structure.at_unit_spacing)


class Model:
    """A sum of components. Models are immutable; build them with `+` or `sum`."""

    @property
    def _sum(self) -> "Sum":
        raise NotImplementedError

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            if isinstance(other, type) and issubclass(other, Model):
                raise ModelError(f"Add an instance, {other.__name__}(), not the class.")
            return NotImplemented
        left, right = self._sum, other._sum
        moved = [attrs.evolve(r, first=r.first + len(left.terms)) for r in right.restrictions]
        return Sum(left.terms + right.terms, (*left.restrictions, *moved))

    def __radd__(self, other: int) -> "Model":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @cached_property
    def _structure(self) -> Structure:
        whole = self._sum
        key = fingerprint(whole)
        if (structure := _STRUCTURES.get(key)) is None:
            structure = compose(whole.terms, whole.restrictions, dict(whole.levels), whole.targets)
            if len(_STRUCTURES) >= _MOST_STRUCTURES:
                _STRUCTURES.clear()
            _STRUCTURES[key] = structure
        return structure

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._structure.space.names

    @property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        """The symbol of each free parameter and input, by name."""
        space = self._structure.space
        return dict(zip(space.names, space.params, strict=True)) | self._structure.inputs

    @cached_property
    def system(self) -> System:
        """The system matrices, in sympy."""
        return system_of(self._structure.block)

    def restrict(self, r: Mapping[str, Any] | Sequence[sp.Eq]) -> "Model":
        """A new model in which parameters equal numbers or expressions, or satisfy equations."""
        whole, space = self._sum, self._structure.space
        solved = solve_restrictions(r, dict(zip(space.names, space.params, strict=True)))
        added = Restriction(tuple(solved.items()), 0, term_names(whole.terms))
        model = attrs.evolve(
            whole, restrictions=(*whole.restrictions, added), likelihood=self._likelihood(None)
        )
        model.parameters  # noqa: B018 (a restriction that breaks a bound is refused here)
        return model

    def loglike(
        self, data: Any, params: Params, backend: str = "kalman", likelihood: str | None = None
    ) -> float:
        """The log-likelihood at `params`: "diffuse", "marginal" or "profile"."""
        return self._result(data, params, backend, likelihood).loglike

    def condition(
        self, data: Any, params: Params, backend: str = "kalman", likelihood: str | None = None
    ) -> Result:
        """States, forecasts and residuals given the data, at `params`."""
        result = self._result(data, params, backend, likelihood)
        result.loglike  # noqa: B018 (whatever is wrong with the data or parameters shows now)
        return result

    def _result(self, data: Any, params: Params, backend: str, likelihood: str | None) -> Result:
        model, problem = self._problem(data, backend, likelihood)
        return Result(model, Record.of(problem, problem.structure.space.vector(params)))

    def fit(
        self,
        data: Any,
        method: str | Method = "ml",
        backend: str = "kalman",
        likelihood: str | None = None,
        start: Params | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Estimates the parameters.

        `method` is "ml", "em" or "als", or `ML(...)`, `EM(...)` or `ALS(...)` with options.
        `backend` is "kalman" or "sem". `start` gives start values for some or all parameters.
        `progress` turns the progress bar on or off; by default only slow fits show it.
        """
        chosen = fitting.method_named(method)
        model, problem = self._problem(data, backend, likelihood)
        found = fitting.estimate(problem, chosen, start, progress)
        fitting.warn_about(found, problem.structure, problem.data, chosen.label)
        return Fit._at(model, problem, found, chosen.label)

    def _problem(self, data: Any, backend: str, kind: str | None) -> tuple["Model", Likelihood]:
        model, observations = self._read(data)
        return model, Likelihood(model._structure, observations, backend, model._likelihood(kind))

    def simulate(
        self,
        n: Any,
        params: Params,
        seed: Any = None,
        initial: Mapping[str, float] | None = None,
        states: bool = False,
    ) -> Any:
        """A random draw of the series, or with `states` the pair (series, states).

        `n` is a length, or data that give the times, units and inputs. `initial` maps state names
        to their first values; diffuse states are otherwise 0.
        """
        model, data = self._read(n, target_required=False)
        lowered, theta = Lowered(model._structure, data), model._structure.space.vector(params)
        draw = Simulation(lowered, theta, generator(seed), initial)
        series = by_observation(data, draw.series())
        if not states:
            return series
        rows, names = np.flatnonzero(data.opens_period()), model._structure.block.states
        return series, by_row(data, draw.states(rows), data.row_index(rows), list(names))

    def steady_state(self, params: Params) -> SteadyState:
        """The filter's limit: `cov` of the predicted state, `gain` and `innovation_var`."""
        return steady_state(self._structure, self._structure.space.vector(params))

    def autocovariances(self) -> Moments:
        """The closed-form autocovariances of the series, differenced until it is stationary."""
        return self._structure.derived(_moments)

    def spectrum(self) -> Any:
        """The spectral density of the differenced series, in `ssdsl.omega`."""
        return self.autocovariances().spectrum()

    def identification(self) -> Identification:
        """Whether the autocovariances pin the parameters down, and which they do not."""
        return identify(self._structure.at_unit_spacing)

    def reduced_form(self, params: Params) -> ReducedForm:
        """The equivalent ARIMA: the polynomials `ar` and `ma`, and the innovations' `var`."""
        space = self._structure.space
        values = dict(zip(space.params, space.vector(params).tolist(), strict=True))
        return reduced_form(self._structure.at_unit_spacing, values)

    def to_sem(self, n: int) -> Any:
        """The model over `n` periods, stacked as one structural equation model."""
        from ssdsl.sem import stacked

        return stacked(self._structure, n)

    def _likelihood(self, chosen: str | None) -> str:
        if chosen is not None:
            return chosen
        return self._sum.likelihood or self._structure.default_likelihood

    def _bound_to(self, data: Any) -> "Model":
        """The model with what only the data can tell: its series, and the levels of regressors."""
        structure = self._structure
        levels = reading.categories(data, structure.open_columns) if structure.open_columns else {}
        target = data.target if isinstance(data, reading.Data) else None
        named = tuple(map(str, target)) if isinstance(target, list | tuple) else ()
        targets = named if len(named) > 1 and not structure.block.series else ()
        if not levels and not targets:
            return self
        whole = self._sum
        return attrs.evolve(
            whole, levels=(*whole.levels, *levels.items()), targets=targets or whole.targets
        )

    @property
    def _sources(self) -> list[reading.Source]:
        names = self._structure.source_names
        parts = (part for term in self._sum.terms for part in term._family()) if names else ()
        tables = (table for part in parts for table in part._tables())
        return [table.renamed(columns) for table, columns in zip(tables, names, strict=True)]

    def _read(self, data: Any, target_required: bool = True) -> tuple["Model", Any]:
        model = self._bound_to(data)
        needs = model._structure.needs
        return model, reading.read(data, needs, model._sources, target_required=target_required)


@attrs.frozen(repr=False)
class Sum(Model):
    """Components side by side, with the restrictions put on them."""

    terms: tuple["Component", ...]
    restrictions: tuple[Restriction, ...] = ()
    likelihood: str | None = None  # the default of the model that this one restricts
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    targets: tuple[str, ...] = ()

    @property
    def _sum(self) -> "Sum":
        return self

    def __repr__(self) -> str:
        text = " + ".join(term._spelling() for term in self.terms)
        fixed = [f"{n!r}: {x}" for step in self.restrictions for n, x in step.replacements]
        return f"({text}).restrict({{{', '.join(fixed)}}})" if fixed else text


def _check_name(component: Any, field: Any, name: Any) -> None:
    if name is not None and not (isinstance(name, str) and name):
        raise ModelError(f"A component's `name` must be text, not {name!r}.")


@attrs.frozen(repr=False)
class Component(Model):
    """The base of every component. A subclass is `@attrs.frozen` and states its `block`.

    `name` prefixes the names of its parameters and states, and `initial` is "diffuse",
    "stationary" or a `Known`.
    """

    default_name: ClassVar[str] = "custom"
    name: str | None = attrs.field(default=None, kw_only=True, validator=_check_name)
    initial: Any = attrs.field(default=None, kw_only=True)
    _placement: Placement = attrs.field(default=Placement(), init=False, repr=False)

    def block(self) -> System:
        """The component's own system, for one series."""
        raise ModelError(f"{type(self).__name__} must define `block`, which returns a System.")

    def param(self, field: str, lower: float | None = None, upper: float | None = None) -> sp.Expr:
        """The value of `field`, or else a free parameter of that name within the bounds."""
        return self._value(getattr(self, field, None), field, lower, upper)

    def on(self, *series: str, correlated: bool = False) -> Self:
        """A copy of the component for each series, with correlated disturbances if asked."""
        if (
            not series
            or not all(isinstance(s, str) for s in series)
            or len({*series}) < len(series)
        ):
            raise ModelError(f"`on` takes distinct names of series, as on('a', 'b'), not {series}.")
        placement = Placement(series, bool(correlated), self._placement.shared)
        return self._with(_placement=placement)

    def shared(self) -> Self:
        """The component as one process that all the units of a panel have in common."""
        return self._with(_placement=attrs.evolve(self._placement, shared=True))

    @property
    def _sum(self) -> Sum:
        return Sum((self,))

    def _value(
        self, given: Any, label: str, lower: float | None = None, upper: float | None = None
    ) -> sp.Expr:
        name = f"{self.name or self.default_name}.{label}"
        if given is None:
            return Param(name, lower=lower, upper=upper)
        value = expression(given, repr(name))
        if isinstance(value, Param) and (lower, upper) != (None, None):
            own = (lower if value.lower is None else value.lower,
                   upper if value.upper is None else value.upper)  # fmt: skip
            return Param(value.name, value.start, *own)
        low, high = Param(name, lower=lower, upper=upper).bounds
        if value.is_number and not low <= value <= high:
            raise ModelError(f"{name!r} must lie in [{low:g}, {high:g}], not {given}.")
        return value

    def _variance(self, given: Any, label: str) -> sp.Expr:
        value = self._value(given, label)
        return self._value(value, label, lower=0) if value.is_number else value

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for cached in ("_structure", "system"):
            changed.__dict__.pop(cached, None)
        for field, value in fields.items():
            object.__setattr__(changed, field, value)
        return changed

    def _family(self) -> Sequence["Component"]:
        """The component, and those inside it."""
        return (self,)

    def _tables(self) -> Sequence[reading.Source]:
        """The regressors that the component carries with it."""
        return ()

    def _resolved(self, scope: Scope) -> Self:
        """The component with the names that it has in a sum."""
        return self._with(name=self.name or scope.numbered(self.default_name))

    def _named_block(self) -> Block:
        system = self.block()
        if not isinstance(system, System):
            raise ModelError(f"`block` of {self.name!r} must return a System, not {system!r}.")
        block = block_of(system)
        if self.initial is not None and not block.states:
            raise ModelError(f"{self.name!r} has no states, so it takes no `initial`.")
        block = with_initial(block, self.initial, str(self.name))
        return attrs.evolve(block, states=tuple(f"{self.name}.{state}" for state in block.states))

    def _spelling(self) -> str:
        """The call that makes the component, without the arguments left at their defaults."""
        fields = sorted((f for f in attrs.fields(type(self)) if f.init), key=lambda f: f.kw_only)
        given = [(f.name, getattr(self, f.name), f.default) for f in fields]
        shown = [f"{n}={x!r}" for n, x, default in given if repr(x) != repr(default)]
        series, correlated, shared = attrs.astuple(self._placement)
        on = [*map(repr, series), *["correlated=True"] * correlated]
        suffix = f".on({', '.join(on)})" * bool(on) + ".shared()" * shared
        return f"{type(self).__name__}({', '.join(shown)}){suffix}"

    def __repr__(self) -> str:
        return self._spelling()
