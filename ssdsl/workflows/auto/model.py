"""`Auto`: fits the candidates to one series, and keeps those that it can combine."""

import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssdsl.components.events import Drift
from ssdsl.components.regression import Intercept, Regression
from ssdsl.components.trend import LocalLevel
from ssdsl.data import DataLike, Observations, Source
from ssdsl.data.calendars.axis import Axis
from ssdsl.data.own_lags import own_lags
from ssdsl.data.timed import suggested_periods
from ssdsl.errors import (
    DataError,
    EstimationError,
    HeldWarning,
    ModelError,
    held_warnings,
    listing,
    require_flag,
)
from ssdsl.methods.ml import ML
from ssdsl.models.composition import Part
from ssdsl.models.estimable import estimate
from ssdsl.models.model import Model, Sum
from ssdsl.optimize.objective import Optimum
from ssdsl.results.fit import Fit
from ssdsl.symbolic.symbols import finite_number
from ssdsl.workflows import jobs
from ssdsl.workflows.auto.breaks import breaks_in, is_intermittent
from ssdsl.workflows.auto.candidates import Candidate, candidates, exact, random_walk
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.members import Member, Preparation
from ssdsl.workflows.auto.pool import TEMPERATURE
from ssdsl.workflows.auto.seasons import seasons_of
from ssdsl.workflows.optional import with_optional_terms

_METHOD = ML(starts=1, tol=1e-4)  # an average gains nothing from a finer search for its parts
_SPARE = 2  # one-step errors that a model needs beyond one for each parameter
_CLEAR = 5.0  # standard errors, from which a drift in frequent data is no chance
_LONG = 1000  # periods from which fits spend their time in kernels, and so gain from threads
_SAMPLE, _COARSER = 10, 1.2  # periods that show a step, and a ratio that is not of unequal months

Regressors: TypeAlias = str | Sequence[str] | pd.DataFrame | pd.Series | ArrayLike | Source
Outcomes: TypeAlias = list[jobs.Outcome[Member]]
Runner: TypeAlias = Callable[["_CandidateJob", Sequence[Candidate]], Outcomes]
Chosen: TypeAlias = tuple[list[Member], dict[str, str]]  # and by label, why others have no fit


def _periods(periods: ArrayLike | None) -> tuple[float, ...] | None:
    if periods is None:
        return None
    listed = np.atleast_1d(np.array(periods, object)).tolist()
    if any(isinstance(period, str | bool) for period in listed):
        raise ModelError(f"A seasonal period is a number of steps, not {periods!r}.")
    numbers = {float(finite_number(period, "A seasonal period")) for period in listed} - {1}
    if any(number < 2 for number in numbers):
        raise ModelError(f"A seasonal period is at least 2, or 1 for none, not {min(numbers):g}.")
    return tuple(int(x) if x.is_integer() else x for x in sorted(numbers))


def _regressors(X: Regressors | None) -> Source | tuple[str, ...] | None:
    return None if X is None else Regression(X).X


def _choice(nonnegative: bool | None) -> bool | None:
    return None if nonnegative is None else require_flag("`nonnegative`", nonnegative)


@attrs.frozen(slots=False, repr=False)
class Auto:
    """Chooses and combines models for one series.

    It fits structural and ARIMA models, with and without a drift, a season and a logarithm, and
    forecasts by their weighted mixture. `Auto() + terms` gives all of them terms that have only
    coefficients, such as `Events`, `Holidays` and `Regression`.

    Parameters
    ----------
    periods : float or list of float, optional
        The seasonal periods, or 1 for none. By default, those that the dates suggest.
    X : DataFrame, Series, array or list of str, optional
        Regressors for every model, as `Regression` takes them.
    nonnegative : bool, optional
        Whether forecasts, bounds and paths stop at zero. By default they do if no value of the
        data is negative.
    """

    periods: tuple[float, ...] | None = attrs.field(default=None, converter=_periods)
    X: Source | tuple[str, ...] | None = attrs.field(default=None, converter=_regressors)
    nonnegative: bool | None = attrs.field(default=None, converter=_choice)
    _terms: tuple[Part, ...] = attrs.field(default=(), kw_only=True)
    _levels: tuple[tuple[str, tuple[str, ...]], ...] = attrs.field(default=(), kw_only=True)

    def __add__(self, terms: Model) -> "Auto":
        if not isinstance(terms, Model):
            if isinstance(terms, type) and issubclass(terms, Model):
                raise ModelError(f"Add an instance, {terms.__name__}(), not the class.")
            return NotImplemented
        if terms._sum.restrictions or terms._sum.power is not None:
            raise ModelError(f"Auto chooses transforms itself, and has no restrictions: {terms!r}.")
        for term in terms._sum.terms:
            _require_only_coefficients(term)
        return attrs.evolve(self, terms=self._terms + terms._sum.terms)

    def __radd__(self, terms: Model | int) -> "Auto":
        if isinstance(terms, int):
            return self if terms == 0 else NotImplemented
        return self + terms

    def __repr__(self) -> str:
        given = {"periods": self.periods, "X": self.X, "nonnegative": self.nonnegative}
        arguments = ", ".join(f"{name}={x!r}" for name, x in given.items() if x is not None)
        return " + ".join([f"Auto({arguments})", *(term._spelling() for term in self._terms)])

    def fit(self, data: DataLike, progress: bool | None = None) -> AutoFit["Auto"]:
        """Fits the candidates, and weighs them.

        Parameters
        ----------
        data : list, array, Series, DataFrame or Data
            One series, and any columns that its regressors name. For many series, see `fit_many`.
        progress : bool, optional
            Turns the progress bar on or off. By default only slow fits show it.

        Returns
        -------
        AutoFit
        """
        auto, rows = self._read(data)
        if progress or len(rows.y) >= _LONG:
            return auto._fit(rows, functools.partial(jobs.run, progress=progress))
        return auto._fit(rows, _in_turn)

    @functools.cached_property
    def _added(self) -> Model | None:
        """The terms that every candidate gets."""
        terms = self._terms if self.X is None else (Regression(self.X), *self._terms)
        return with_optional_terms(Sum(terms, levels=self._levels)) if terms else None

    @functools.cached_property
    def _reader(self) -> Model:
        """A model that reads the data as all the candidates do."""
        return LocalLevel() if self._added is None else LocalLevel() + self._added

    def _read(self, data: DataLike | Observations) -> tuple["Auto", Observations]:
        reader, rows = self._reader._read(data)
        if len(rows.series) > 1 or rows.units is not None:
            raise ModelError("Auto takes one series. For several, use fit_many(Auto(), data).")
        if rows.repeated or rows.span is not None:
            raise ModelError("Auto takes one value a period, without repeated rows or spans.")
        if np.isnan(rows.y).all():
            raise DataError("There are no observations: every value of the target is missing.")
        if rows.inputs and own_lags(rows):
            raise ModelError("Auto's models have their own dynamics: leave out the target's lags.")
        if self.nonnegative and np.nanmax(rows.y) < 0:
            raise DataError("Every value is negative, which does not suit nonnegative=True.")
        return self._with_levels_of(reader), rows

    def _with_levels_of(self, reader: Model) -> "Auto":
        if reader is self._reader or reader._sum.levels == self._levels:
            return self
        return attrs.evolve(self, levels=reader._sum.levels)

    def _fit(self, data: Observations, run: Runner, known: "_Estimates | None" = None) -> AutoFit:
        periods = suggested_periods(data.axis) if self.periods is None else self.periods
        breaks, seasons = breaks_in(data, periods), seasons_of(data, periods)
        terms = self._added and with_optional_terms(self._added, breaks.data)
        job, y = _CandidateJob(terms, Preparation(breaks, seasons)), breaks.data.y[:, 0]
        walk = exact(y, [int(period) for period in seasons.periods if period == int(period)])
        if known is not None:
            members, failures = _as_estimated(job, known)
        elif walk:
            members, failures = [], {}
        else:
            members, failures = _after_pilot(job, _candidates_for(job, periods, run), run)
        with held_warnings():
            members = members or [job.member(walk or random_walk(), None)]
        return AutoFit(self, data, periods, members, failures, breaks)


def _require_only_coefficients(term: Part) -> None:
    structure = Sum((term,))._structure
    block, name = structure.block, term._spelling()
    if isinstance(term, Intercept | Drift):
        raise ModelError(f"Auto's models have their own level and drift, so it takes no {name}.")
    is_constant = {(i, i): 1 for i in range(block.n_states)} == block.T and not (block.Q or block.c)
    has_noise = block.H or block.densities
    if not (is_constant and block.coefficients) or has_noise or structure.space.names:
        raise ModelError(
            "Auto chooses what moves in time, and the noise. It takes only terms with constant "
            f"coefficients, such as Events, Holidays and Regression, and not {name}."
        )


def _in_turn(
    job: "_CandidateJob", tried: Sequence[Candidate], stop: threading.Event | None = None
) -> Outcomes:
    return [job.value(candidate, stop) for candidate in tried]


def _candidates_for(
    job: "_CandidateJob", periods: Sequence[float], run: Runner
) -> Sequence[Candidate]:
    """Frequent data get a drift only if it is beyond doubt, over a whole cycle of each season."""
    series = job.series
    if series.seasons.is_frequent and len(series.breaks.data.y) >= max(periods, default=0):
        drifting = _suitable(series, drifts=True)
        if not isinstance(probe := run(job, drifting[:1])[0].fit, Exception):
            drift, error = probe.adjusted.coefficients.iloc[0]
            if abs(drift) > _CLEAR * error:
                return drifting
    return _suitable(series, drifts=False)


def _suitable(series: Preparation, drifts: bool) -> tuple[Candidate, ...]:
    y = series.breaks.data.y
    return candidates(series.seasons, not (y <= 0).any(), is_intermittent(y), drifts)


class _Estimates(NamedTuple):
    """What a worker sends back of a fit, by label."""

    members: Mapping[str, tuple[Optimum, float]]  # with the AIC
    failures: Mapping[str, str]


def _as_estimated(job: "_CandidateJob", known: _Estimates) -> Chosen:
    """The members that a worker chose, without a search. A random walk is not among them."""
    by_label = {x.label: x for drifts in (False, True) for x in _suitable(job.series, drifts)}
    members = []
    for label, (optimum, aic) in known.members.items():
        if label in by_label:
            members.append(job.member(by_label[label], None, optimum))
            members[-1].aic = aic
    return members, dict(known.failures)


def _after_pilot(job: "_CandidateJob", tried: Sequence[Candidate], run: Runner) -> Chosen:
    """The first family tries every version. The others agree with it about a season and a
    logarithm, as a rule, so they skip the versions that it finds far worse than its best."""
    first, y = [x for x in tried if x.family == tried[0].family], job.series.breaks.data.y
    pilots, failures = _sorted_out(first, run(job, first))
    aic = {x.label: x.aic for x in _with_criteria(pilots, y)}
    limit = min(aic.values(), default=0) + TEMPERATURE
    outdone = {x.version for x in first if aic.get(x.label, limit) > limit}
    rest = [x for x in tried[len(first) :] if x.version not in outdone]
    others, late = _sorted_out(rest, run(job, rest))
    return _with_criteria(pilots + others, y), failures | late


def _sorted_out(tried: Sequence[Candidate], outcomes: Outcomes) -> Chosen:
    fits = {x.label: outcome.fit for x, outcome in zip(tried, outcomes, strict=True)}
    failures = {label: str(x) for label, x in fits.items() if isinstance(x, Exception)}
    return [x for x in fits.values() if not isinstance(x, Exception)], failures


def _with_criteria(members: Sequence[Member], y: np.ndarray) -> list[Member]:
    """AICs of the observations that all the members predict, which are free of the units."""
    densities = np.array([x.log_densities(y) for x in members]).reshape(-1, len(y))
    scored = np.isfinite(densities).all(axis=0)
    unscored = np.count_nonzero(~np.isnan(y)) - np.count_nonzero(scored)
    for member, loglike in zip(members, densities[:, scored].sum(axis=1).tolist(), strict=True):
        count = len(member.adjusted.model.parameters) + member.pattern_size + unscored
        member.aic = 2 * (count - loglike)
    return list(members)


@attrs.frozen
class _CandidateJob(jobs.Job[Candidate, Member, None]):
    """Fits each candidate, with the user's `terms`, to one series."""

    terms: Model | None
    series: Preparation

    def member(
        self, candidate: Candidate, stop: threading.Event | None, optimum: Optimum | None = None
    ) -> Member:
        model = candidate.model if self.terms is None else candidate.model + self.terms
        power = model._structure.power
        patterns = self.series.patterns(power, candidate.patterns)
        curves = (*(x.curve for x in patterns), *self.series.shifts(power))
        model, likelihood = model._likelihood(self.series.rows_for(model, curves), "kalman", None)
        optimum = optimum or estimate(likelihood, _METHOD, None, False, stop)
        fit, size = model._fit_at(likelihood, optimum, _METHOD), sum(x.size for x in patterns)
        return Member(candidate.family, candidate.label, fit, curves, float(size))

    def fit(self, piece: Candidate, estimates: None, stop: threading.Event | None) -> Member:
        member = self.member(piece, stop)
        count, size = len(member.squares), len(member.adjusted.model.parameters)
        if count < size + _SPARE:
            raise DataError(f"Its diffuse states leave {count} observations for {size} parameters.")
        if not np.isfinite(member.squares.sum()):
            raise EstimationError("Its predictions are not finite.")
        return member


@attrs.frozen
class AutoJob(jobs.ModelJob[AutoFit, _Estimates]):
    """Fits `Auto` to each series."""

    model: Auto

    def fit(
        self,
        piece: DataLike | Observations,
        estimates: _Estimates | None,
        stop: threading.Event | None,
    ) -> AutoFit:
        auto, rows = self.model._read(piece)
        return auto._fit(rows, functools.partial(_in_turn, stop=stop), estimates)

    def estimates_of(self, fit: AutoFit) -> _Estimates:
        fitted = (x for x in fit._members if isinstance(x.adjusted, Fit))
        members = {x.label: (cast(Fit, x.adjusted)._optimum, x.aic) for x in fitted}
        return _Estimates(members, fit._failures)

    @property
    def reader(self) -> Model:
        return self.model._reader

    def with_reader(self, reader: Model) -> "AutoJob":
        return AutoJob(self.model._with_levels_of(reader))

    def reading(self, data: DataLike) -> tuple["AutoJob", Observations]:
        reader, rows = self.reader._read(data)
        return self.with_reader(reader), rows

    def batch_warnings(self, fits: Mapping[Hashable, AutoFit]) -> list[HeldWarning]:
        """Names the units whose times lie further apart than those of the others."""
        axes = {label: fit._data.axis for label, fit in fits.items()}
        steps = {label: _step_of(axis) for label, axis in axes.items()}
        finest = min(steps, key=steps.__getitem__, default=None)
        if not (coarse := [k for k, step in steps.items() if step > _COARSER * steps[finest]]):
            return []
        message = (
            f"The times of {listing(coarse, len(coarse))} are further apart than the others' "
            f"({axes[finest].describe()}), so their forecasts take longer steps. If the periods "
            "between had no events, add rows of zeros."
        )
        return [(message, UserWarning)]


@functools.lru_cache(maxsize=256)
def _step_of(axis: Axis) -> float:
    """The mean length of a period."""
    return float(axis.distance(np.array([0]), np.array([_SAMPLE]))[0]) / _SAMPLE
