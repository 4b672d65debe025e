"""`Model`: the front that users call."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Literal, overload

import attrs
import numpy as np
import pandas as pd
import sympy as sp

from ssdsl import data as reading
from ssdsl.data import DataLike, Observations, boxcox
from ssdsl.errors import ModelError, held_warnings, listing, require_flag, warn
from ssdsl.likelihoods.gaussian.checks import require_enough_shocks
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.laplace.likelihood import Laplace
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.likelihoods.varying.likelihood import Varying
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.models import binding
from ssdsl.models.composition import (
    Part,
    Restriction,
    compose,
    tables_of,
    term_names,
    unnamed_columns,
)
from ssdsl.models.estimable import Estimable, Params
from ssdsl.models.sem import SEM
from ssdsl.models.stacking import stacked
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.gaussian import ConditionedGaussian
from ssdsl.posteriors.non_gaussian import ConditionedOutcomes
from ssdsl.posteriors.simulation import Seed, Simulation, generator
from ssdsl.posteriors.varying import ConditionedVarying, drawn_map
from ssdsl.results.estimate import SeriesOrFrame
from ssdsl.results.fit import Fit
from ssdsl.results.labels import by_observation, by_row
from ssdsl.results.result import Result
from ssdsl.symbolic.description import Description
from ssdsl.symbolic.innovations import ReducedForm, SteadyState, reduced_form, steady_state
from ssdsl.symbolic.moments import Identification, Moments, frequency_response, identify
from ssdsl.symbolic.restrictions import solve_restrictions
from ssdsl.symbolic.shocks import disturbed
from ssdsl.symbolic.symbols import ExprLike, Param, finite_number
from ssdsl.symbolic.system import System, system_of
from ssdsl.symbolic.variation import Varied, is_unit_parameter, variation_of

_MOST_STRUCTURES = 256


_STRUCTURES: dict[Hashable, Structure] = {}


@remembered
def _moments(structure: Structure) -> Moments:
    return Moments(structure.at_unit_spacing)


class Model(Estimable[Result["Model"], Fit["Model"]]):
    """A sum of components. Models are immutable; build them with `+` or `sum`."""

    @property
    def _conditioned(self) -> type[ConditionedStates]:
        if self._structure.variation:
            return ConditionedVarying
        return ConditionedOutcomes if self._structure.block.densities else ConditionedGaussian

    @property
    def _sum(self) -> "Sum":
        raise ModelError("A model is a component or a sum of them, as LocalLevel() + AR(1).")

    @property
    def _plain_terms(self) -> tuple[Part, ...] | None:
        """The terms, if they are all that there is to the model."""
        return None

    def _key(self) -> Hashable:
        """What decides the structure: models with equal keys share one."""
        return self._sum._key()

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            if isinstance(other, type) and issubclass(other, Model):
                raise ModelError(f"Add an instance, {other.__name__}(), not the class.")
            return NotImplemented
        if (left := self._plain_terms) and (right := other._plain_terms):
            return Sum(left + right)
        return self._sum._joined(other._sum)

    def __radd__(self, other: int) -> "Model":
        if isinstance(other, type) and issubclass(other, Model):
            return self + other
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return self is other or (self._key() == other._key() and self._held() == other._held())

    def __hash__(self) -> int:
        return hash(self._key())

    def _held(self) -> tuple[object, ...]:
        """The default likelihood and the tables of regressors, which the structure leaves out."""
        whole = self._sum
        return whole.likelihood, [table.content() for table in tables_of(whole.terms)]

    @cached_property
    def _structure(self) -> Structure:
        key = self._key()
        if (structure := _STRUCTURES.get(key)) is None:
            whole = self._sum
            on_terms, on_units = (
                _split(whole.restrictions) if whole.varying else (whole.restrictions, [])
            )
            structure = compose(whole.terms, on_terms, dict(whole.levels), whole.targets)
            structure = attrs.evolve(structure, power=whole.power)
            if whole.power is not None:
                structure.block.require_gaussian("A transform of the data")
            if whole.dropped:
                structure = binding.without_coefficients(structure, whole.dropped)
            if whole.varying:
                variation = variation_of(structure.space, whole.varying, on_units)
                structure = attrs.evolve(structure, variation=variation)
            if len(_STRUCTURES) >= _MOST_STRUCTURES:
                _STRUCTURES.clear()
            structure = _STRUCTURES.setdefault(key, structure)  # threads agree on one
        return structure

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._structure.space.names

    @property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        """The symbol of each free parameter and input, by name."""
        return self._structure.space.symbols | self._structure.inputs

    @cached_property
    def system(self) -> System:
        """The system matrices, in sympy."""
        self._structure.block.require_formulas()
        return system_of(self._structure.block)

    def restrict(self, r: Mapping[str, ExprLike] | Sequence[sp.Eq]) -> "Model":
        """A new model in which parameters equal numbers or expressions, or satisfy equations.

        Parameters
        ----------
        r : mapping, or list of sympy.Eq
            A number or an expression for each name that is no longer free; or equations.

        Returns
        -------
        Model
        """
        whole, structure = self._sum, self._structure
        solved = solve_restrictions(r, structure.space)
        several = structure.block.n_series > 1
        added = Restriction(tuple(solved.items()), 0, term_names(whole.terms), several)
        model = attrs.evolve(
            whole, restrictions=(*whole.restrictions, added), likelihood=self._kind(None)
        )
        model.parameters  # noqa: B018 (a restriction that breaks a bound is refused here)
        return model

    def transformed(self, power: float | str) -> "Model":
        """This model for the Box–Cox transform of the data, (y^power − 1) / power.

        The likelihood includes the Jacobian. Predictions, forecasts and simulations are in the
        data's units; states, components and residuals are on the transformed scale.

        Parameters
        ----------
        power : float or "log"
            "log" is 0, the logarithm.

        Returns
        -------
        Model
        """
        if self._sum.power is not None:
            raise ModelError(f"{self!r} is transformed already.")
        if isinstance(power, str | bool) and power != "log":
            raise ModelError(f"`power` is a number or 'log', not {power!r}.")
        number = 0.0 if isinstance(power, str) else float(finite_number(power, "`power`"))
        return attrs.evolve(self._sum, power=number)

    def correlate(self, *states: str) -> "Model":
        """A new model in which some states' disturbances have free covariances.

        Parameters
        ----------
        *states : str
            Such as "trend.level" and "ar.value", which get `cov[trend.level,ar.value]`. By default
            all that have a disturbance. That of a `RandomEffect` is its one draw.

        Returns
        -------
        Model
        """
        if not all(isinstance(name, str) for name in states) or len({*states}) < len(states):
            raise ModelError(f"`correlate` takes distinct names of states, not {states}.")
        groups = [tuple(x) for x in ([states] if states else disturbed(self._structure.block))]
        if not any(len(group) > 1 for group in groups):
            raise ModelError(f"It takes two disturbances to correlate, not {sum(groups, ())}.")
        whole, names = self._sum, term_names(self._sum.terms)
        added = [Restriction((), 0, names, correlated=x) for x in groups if len(x) > 1]
        model = attrs.evolve(whole, restrictions=(*whole.restrictions, *added))
        model.parameters  # noqa: B018 (a name that is no disturbed state is refused here)
        return model

    def vary(self, *parameters: str, correlated: bool = False) -> "Model":
        """A new model in which some parameters differ between the units of a panel.

        They are normal on their link: log(θ − lower) with one bound, the logit of the share of the
        range with two, and otherwise θ itself. Each keeps its name for the median unit, and adds
        `unit_var[name]` on the link. They are integrated out by adaptive quadrature.

        Parameters
        ----------
        *parameters : str
            Their names, such as "ar.phi1".
        correlated : bool
            Also gives each pair the covariance `unit_cov[a,b]`.

        Returns
        -------
        Model
        """
        if not parameters or not all(isinstance(name, str) for name in parameters):
            raise ModelError(f"`vary` takes the names of parameters, not {parameters}.")
        whole, added = self._sum, Varied(parameters, require_flag("`correlated`", correlated))
        model = attrs.evolve(whole, varying=(*whole.varying, added), likelihood=None)
        model.parameters  # noqa: B018 (an unknown name is refused here)
        return model

    def _likelihood(
        self, data: DataLike | Observations, backend: str, kind: str | None
    ) -> tuple["Model", StateSpaceLikelihood]:
        model, observations = self._read(data)
        chosen = model._kind(kind)
        if not kind and chosen == "diffuse" and model._structure.start_can_repeat_a_term:
            chosen = "profile"
        likelihood = model._likelihood_of(observations, backend, chosen)
        is_integral = isinstance(likelihood, Laplace) and likelihood.kind == "diffuse"
        if not kind and is_integral and likelihood.first_gaps:  # which would have no maximum
            likelihood = model._likelihood_of(observations, backend, "marginal")
        likelihood.is_default = kind is None
        return model, likelihood

    def _likelihood_of(self, data: Observations, backend: str, kind: str) -> StateSpaceLikelihood:
        structure = self._structure
        if structure.variation:
            return Varying(structure, data, backend, kind)
        return (Laplace if structure.block.densities else Gaussian)(structure, data, backend, kind)

    @overload
    def simulate(
        self,
        n: DataLike | int,
        params: Params,
        seed: Seed = ...,
        initial: Mapping[str, float] | None = ...,
        states: Literal[False] = ...,
    ) -> SeriesOrFrame: ...
    @overload
    def simulate(
        self,
        n: DataLike | int,
        params: Params,
        seed: Seed = ...,
        initial: Mapping[str, float] | None = ...,
        *,
        states: Literal[True],
    ) -> tuple[SeriesOrFrame, pd.DataFrame]: ...
    def simulate(
        self,
        n: DataLike | int,
        params: Params,
        seed: Seed = None,
        initial: Mapping[str, float] | None = None,
        states: bool = False,
    ) -> SeriesOrFrame | tuple[SeriesOrFrame, pd.DataFrame]:
        """A random draw of the series, or with `states` the pair (series, states).

        Parameters
        ----------
        n : int or data
            A length, or data that give the times, units and inputs.
        params : mapping
            The value of each free parameter, by name.
        seed : int or numpy.random.Generator, optional
            Makes the draw repeat.
        initial : mapping, optional
            First values, by the state's name. Diffuse states are otherwise 0.
        states : bool
            Asks for the states too.

        Returns
        -------
        Series or DataFrame, or a pair of that and the states
        """
        model, data = self._read(n, target_required=False)
        theta, rng = model._structure.space.vector(params), generator(seed)
        draw = Simulation(drawn_map(model._structure, data, theta, rng), theta, rng, initial)
        y = draw.series()
        series = by_observation(data, boxcox.inverse(y, data.needs.power))
        if not states:
            return series
        rows, names = np.flatnonzero(data.opens_period()), model._structure.block.output_names
        return series, by_row(data, draw.states(rows, y), data.row_index(rows), list(names))

    def steady_state(self, params: Params | None = None) -> SteadyState:
        """The limit of the Kalman filter, for a model whose matrices are constant.

        Parameters
        ----------
        params : mapping, optional
            The value of each free parameter, by name. Without it the answer is in closed form.

        Returns
        -------
        SteadyState
            `cov` of the predicted state, `gain` and `innovation_var`: arrays, or sympy matrices.

        Raises
        ------
        ModelError
            If the filter has no limit, or a closed form is asked for and there is none.
        """
        return steady_state(self._structure.at_unit_spacing, self._values_or_formulas(params))

    def describe(self) -> Description:
        """The model as a textbook writes it, with a key from the letters to its names.

        Returns
        -------
        Description
            It prints as text and as LaTeX. Its `equations` are sympy's, one for each series and
            each state recursion.
        """
        variation = self._structure.variation
        return Description(self._structure.block, variation.medians if variation else ())

    def _repr_latex_(self) -> str | None:
        try:
            return self.describe()._repr_latex_()
        except ModelError:  # a component may make sense only within its sum
            return None

    def autocovariances(self) -> Moments:
        """The autocovariances of the series, differenced until it is stationary.

        Returns
        -------
        Moments
            ``moments[k]`` is a closed form, and ``moments.at(params, lags)`` gives numbers.
        """
        self._structure.block.require_formulas()
        return _moments(self._structure)

    def spectrum(self) -> sp.Expr | sp.MatrixBase:
        """The spectral density of the differenced series.

        Returns
        -------
        sympy.Expr or sympy.Matrix
            In `ssdsl.omega`. It integrates over (−π, π) to the variance.
        """
        return self.autocovariances().spectrum()

    def frequency_response(self, name: str) -> sp.Expr:
        """The gain of the two-sided filter that extracts a component from one long series.

        Parameters
        ----------
        name : str
            The component's name, such as "trend".

        Returns
        -------
        sympy.Expr
            In `ssdsl.omega` and the parameters. The gains of all the components sum to 1.
        """
        self._structure.block.require_formulas()
        return frequency_response(self._structure.at_unit_spacing, name)

    def identification(self) -> Identification:
        """Whether the autocovariances pin the parameters down.

        Returns
        -------
        Identification
            `identified`, and the names of the `unidentified` parameters.
        """
        self._structure.block.require_formulas()
        return identify(self._structure.at_unit_spacing)

    def reduced_form(self, params: Params | None = None) -> ReducedForm:
        """The invertible ARIMA process that has the model's autocovariances.

        Parameters
        ----------
        params : mapping, optional
            The value of each free parameter, by name. Without it the answer is in closed form.

        Returns
        -------
        ReducedForm
            The coefficients `ar` (unit roots included) and `ma`, lowest power first, and the
            innovations' `var`.

        Raises
        ------
        ModelError
            If a closed form is asked for and there is none.
        """
        return reduced_form(self._structure.at_unit_spacing, self._values_or_formulas(params))

    def _values_or_formulas(self, params: Params | None) -> dict[Param, float] | None:
        if params is not None:
            return self._structure.space.by_symbol(params)
        self._structure.block.require_formulas()
        return None

    def to_sem(self, n: int) -> SEM:
        """The model over `n` periods, stacked as one structural equation model.

        Parameters
        ----------
        n : int
            The number of periods.

        Returns
        -------
        SEM
        """
        if self._sum.power is not None:
            raise ModelError("An SEM has no transform. Transform the data, and not the model.")
        return stacked(self._structure, n)

    def _kind(self, chosen: str | None) -> str:
        if chosen is not None:
            return chosen
        if self._plain_terms:
            return self._structure.default_likelihood
        whole = self._sum  # nested fits compare only under the default of the unrestricted model
        parent = attrs.evolve(whole, restrictions=()) if whole.restrictions else whole
        return whole.likelihood or parent._structure.default_likelihood

    @cached_property
    def _sources(self) -> list[reading.Source]:
        tables, names = tables_of(self._sum.terms), self._structure.source_names
        return [table.renamed(columns) for table, columns in zip(tables, names, strict=True)]

    def _observations(self, data: DataLike) -> Observations:
        return self._read(data)[1]

    def _read(
        self, data: DataLike | Observations | int, target_required: bool = True
    ) -> tuple["Model", Observations]:
        """The model with what only the data can tell of it, and the data's rows."""
        if isinstance(data, Observations):  # which a workflow has read for this model
            model, rows = self, data
        else:
            model = bound_to(self, data)
            structure = model._structure
            sources = model._sources if structure.source_names else ()
            rows = reading.read(data, structure.needs, sources, target_required=target_required)
            if target_required and (rebased := with_observed_references(model, rows)):
                with held_warnings():  # they have been given
                    rows = reading.read(data, rebased._structure.needs, sources)
                model = rebased
        if not target_required:
            return model, rows
        if model._structure.has_conditional_start:
            rows = binding.from_first_values(rows)
        require_enough_shocks(model._structure)
        for term in model._plain_terms or model._sum.terms:
            term._check_data(rows)
        return (_without_collinear(model, rows) if model._structure.droppable else model), rows


@attrs.frozen(repr=False, eq=False)
class Sum(Model):
    """Components side by side, with the restrictions put on them."""

    terms: tuple[Part, ...]
    restrictions: tuple[Restriction, ...] = ()
    likelihood: str | None = None  # the default of the model that this one restricts
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    targets: tuple[str, ...] = ()
    power: float | None = None  # of the Box–Cox transform
    dropped: tuple[str, ...] = ()  # the coefficients of collinear regressors
    varying: tuple[Varied, ...] = ()

    @property
    def _sum(self) -> "Sum":
        return self

    @property
    def _plain_terms(self) -> tuple[Part, ...] | None:
        plain = not (self.restrictions or self.likelihood or self.levels or self.targets)
        return self.terms if plain and self.power is None and not self.varying else None

    def _key(self) -> Hashable:
        terms = tuple([term._key() for term in self.terms])
        settled = self.levels, self.targets, self.dropped
        return terms, self.restrictions, *settled, self.power, self.varying

    def _joined(self, right: "Sum") -> "Sum":
        if len(powers := {self.power, right.power} - {None}) > 1:
            raise ModelError("The terms of a sum describe one transform of the data, not two.")
        columns = unnamed_columns(self.terms), unnamed_columns(right.terms)
        moved = [step.after(len(self.terms), *columns) for step in right.restrictions]
        if self.varying or right.varying:
            names, n = term_names(self.terms + right.terms), len(self.terms)
            sides = (self, names[:n]), (right, names[n:])
            if any(side.varying and new != term_names(side.terms) for side, new in sides):
                raise ModelError(
                    "This sum renames parameters that vary. Call `vary` on the whole sum."
                )
        return Sum(
            self.terms + right.terms,
            (*self.restrictions, *moved),
            levels=tuple(dict(self.levels + right.levels).items()),
            targets=self.targets or right.targets,
            power=next(iter(powers), None),
            varying=self.varying + right.varying,
        )

    def on(self, *series: str, correlated: bool = False) -> "Sum":
        """The model with `.on` applied to each of its components."""
        terms = tuple(term.on(*series, correlated=correlated) for term in self.terms)
        return attrs.evolve(self, terms=terms, likelihood=None)

    def __repr__(self) -> str:
        text = " + ".join(term._spelling() for term in self.terms)
        names = term_names(self.terms) if self.restrictions else ()
        on_terms, on_units = _split(self.restrictions)
        calls = [step.spelling(names) for step in on_terms if step.replacements or step.correlated]
        calls += [call.spelling() for call in self.varying]
        calls += [f".restrict({step})" for step in on_units if step]
        calls += [] if self.power is None else [f".transformed({self.power or 'log'!r})"]
        return f"({text})" + "".join(calls) if calls else text


def _split(steps: Sequence[Restriction]) -> tuple[list[Restriction], list[dict[str, sp.Expr]]]:
    """The restrictions on the terms' parameters, and those on the variation between units."""
    on_terms, on_units = [], []
    for step in steps:
        on_units.append({name: x for name, x in step.replacements if is_unit_parameter(name)})
        others = tuple(item for item in step.replacements if item[0] not in on_units[-1])
        on_terms.append(attrs.evolve(step, replacements=others))
    return on_terms, on_units


def bound_to(model: Model, data: DataLike | int) -> Model:
    """The model with the series that the data name, and the levels of categorical columns."""
    structure = model._structure
    levels = reading.categories(data, structure.open_columns) if structure.open_columns else {}
    targets = binding.named_targets(structure, data)
    if not levels and not targets:
        return model
    whole = model._sum
    return attrs.evolve(
        whole, levels=(*whole.levels, *levels.items()), targets=targets or whole.targets
    )


def with_observed_references(model: Model, rows: Observations) -> Model | None:
    """The model with other reference levels, if it needs any and keeps its parameters."""
    if not rows.needs.levels or not (orders := binding.observed_references(rows)):
        return None
    rebased = attrs.evolve(model._sum, levels=tuple((dict(model._sum.levels) | orders).items()))
    with contextlib.suppress(ModelError):  # an argument names the dummy that would go
        if rebased.parameters == model.parameters:
            return rebased
    return None


def _without_collinear(model: Model, rows: Observations) -> Model:
    whole = attrs.evolve(model._sum, dropped=()) if model._structure.dropped else model
    if not (names := binding.redundant_coefficients(whole._structure, rows)):
        return whole
    # A calendar is expected to have days that the data lack, so only columns are worth a warning.
    if columns := [name for name in names if name.startswith(tuple(whole._structure.recipes))]:
        warn(
            f"The regression leaves out {listing(columns)}: zero, or collinear with other terms, "
            "wherever the target is observed."
        )
    return attrs.evolve(whole._sum, dropped=names)
