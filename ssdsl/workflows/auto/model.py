"""`Auto`: fits the candidates to one series, and keeps those that it can combine."""

import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ssdsl.components.regression import Regression
from ssdsl.components.trend import LocalLevel
from ssdsl.data import DataLike, Observations
from ssdsl.data.calendars.axis import Axis
from ssdsl.data.calendars.seasons import suggested_periods
from ssdsl.errors import DataError, EstimationError, HeldWarning, ModelError, listing
from ssdsl.methods.ml import ML
from ssdsl.models.estimable import estimate
from ssdsl.models.model import Model
from ssdsl.optimize.objective import Optimum
from ssdsl.results.fit import Fit
from ssdsl.symbolic.symbols import finite_number
from ssdsl.workflows import jobs
from ssdsl.workflows.auto.candidates import Candidate, candidates, exact, random_walk
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.auto.outliers import without_outliers
from ssdsl.workflows.auto.pool import TEMPERATURE, Member, rows_for
from ssdsl.workflows.auto.seasons import adjusted, seasons_of

_METHOD = ML(starts=1, tol=1e-4)  # an average gains nothing from a finer search for its parts
_SPARE = 2  # one-step errors that a model needs beyond one for each parameter
_LONG = 1000  # periods from which fits spend their time in kernels, and so gain from threads
_SAMPLE, _COARSER = 10, 1.2  # periods that show a step, and a ratio that is not of unequal months
_IN_TWO_STEPS = "The estimates are those of the series less its least-squares harmonics."

Runner = Callable[[jobs.Job, Sequence[Any]], list[jobs.Outcome]]
Chosen = tuple[list[Member], dict[str, str]]  # and by label, why others have no fit


def _periods(periods: Any) -> tuple[float, ...] | None:
    if periods is None:
        return None
    listed = periods if isinstance(periods, list | tuple) or np.ndim(periods) else [periods]
    if any(isinstance(period, str | bool) for period in listed):
        raise ModelError(f"A seasonal period is a number of steps, not {periods!r}.")
    numbers = {float(finite_number(period, "A seasonal period")) for period in listed} - {1}
    if any(number < 2 for number in numbers):
        raise ModelError(f"A seasonal period is at least 2, or 1 for none, not {min(numbers):g}.")
    return tuple(int(x) if x.is_integer() else x for x in sorted(numbers))


def _regressors(X: Any) -> Any:
    return None if X is None else Regression(X).X


@attrs.frozen(slots=False)
class Auto:
    """Chooses and combines models for one series.

    It fits structural and ARIMA models, with and without a drift, a season and a logarithm, and
    forecasts by their weighted mixture.

    Parameters
    ----------
    periods : float or list of float, optional
        The seasonal periods, or 1 for none. By default, those that the dates suggest.
    X : DataFrame, Series, array or list of str, optional
        Regressors for every model, as `Regression` takes them.
    """

    periods: tuple[float, ...] | None = attrs.field(default=None, converter=_periods)
    X: Any = attrs.field(default=None, converter=_regressors)
    _levels: tuple[Any, ...] = attrs.field(default=(), kw_only=True, repr=False)

    def fit(self, data: Any, progress: bool | None = None) -> AutoFit:
        """Fits the candidates, and weighs them.

        Parameters
        ----------
        data : list, array, Series, DataFrame or Data
            One series, and any regressors that `X` names. For many series, see `fit_many`.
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

    def _with_regressors(self, model: Model) -> Model:
        if self.X is None:
            return model
        return attrs.evolve((model + Regression(self.X))._sum, levels=self._levels)

    @functools.cached_property
    def _reader(self) -> Model:
        """A model that reads the data as all the candidates do."""
        return self._with_regressors(LocalLevel())

    def _read(self, data: Any) -> tuple["Auto", Observations]:
        reader, rows = self._reader._read(data)
        if len(rows.series) > 1 or rows.units is not None:
            raise ModelError("Auto takes one series. For several, use fit_many(Auto(), data).")
        if rows.repeated or rows.span is not None:
            raise ModelError("Auto takes one value a period, without repeated rows or spans.")
        if np.isnan(rows.y).all():
            raise DataError("There are no observations: every value of the target is missing.")
        if reader is self._reader:
            return self, rows
        return attrs.evolve(self, levels=reader._sum.levels), rows

    def _fit(self, data: Observations, run: Runner, optima: Mapping | None = None) -> AutoFit:
        periods = suggested_periods(data.axis) if self.periods is None else self.periods
        cleaned = without_outliers(data, periods)
        job, y = _CandidateJob(self, cleaned, optima), cleaned.y[:, 0]
        seasons = seasons_of(y, periods)
        walk = exact(y, [lag for lag in (seasons.short, seasons.lag) if lag])
        tried = () if walk else candidates(seasons, not (y <= 0).any())
        choose = _with_harmonics if seasons.harmonics else _after_pilot
        members, failures = choose(job, tried, run) if tried else ([], {})
        members = members or [job.member(walk or random_walk(), None)]
        return AutoFit(self, data, periods, members, failures)


def _in_turn(job: jobs.Job, pieces: Sequence[Any], stop: Any = None) -> list[jobs.Outcome]:
    return [job.outcome(piece, stop=stop) for piece in pieces]


def _after_pilot(job: "_CandidateJob", tried: Sequence[Candidate], run: Runner) -> Chosen:
    """The first family tries every version. The others agree with it about a season and a
    logarithm, as a rule, so they skip the versions that it finds far worse than its best."""
    first = [x for x in tried if x.family == tried[0].family]
    pilots, failures = _sorted_out(first, run(job, first))
    aic = {x.label: x.aic for x in _with_criteria(pilots, job.data)}
    limit = min(aic.values(), default=0) + TEMPERATURE
    outdone = {x.version for x in first if aic.get(x.label, limit) > limit}
    rest = [x for x in tried[len(first) :] if x.version not in outdone]
    others, late = _sorted_out(rest, run(job, rest))
    return _with_criteria(pilots + others, job.data), failures | late


def _with_harmonics(job: "_CandidateJob", tried: Sequence[Candidate], run: Runner) -> Chosen:
    """Harmonics make a model slow to filter, so only the best of each family gets them."""
    members, failures = _sorted_out(tried, run(job, tried))
    best: dict[str, Member] = {}
    for member in sorted(_with_criteria(members, job.data), key=lambda x: x.aic):
        best.setdefault(member.family, member)
    by_label = {x.label: x for x in tried}
    pairs = [(by_label[x.label], x) for x in members if x is best[x.family]]
    members, late = _sorted_out([x for x, _ in pairs], run(_WholeJob(job.auto, job.data), pairs))
    return members, failures | late


def _sorted_out(tried: Sequence[Candidate], outcomes: Sequence[jobs.Outcome]) -> Chosen:
    found = {x.label: outcome.fit for x, outcome in zip(tried, outcomes, strict=True)}
    failures = {label: str(x) for label, x in found.items() if isinstance(x, Exception)}
    return [x for label, x in found.items() if label not in failures], failures


def _with_criteria(members: Sequence[Member], data: Observations) -> list[Member]:
    """AICs of the observations that all the members predict, which are free of the units."""
    densities = np.array([x.log_densities(data.y) for x in members]).reshape(-1, len(data.y))
    scored = np.isfinite(densities).all(axis=0)
    unscored = np.count_nonzero(~np.isnan(data.y)) - np.count_nonzero(scored)
    for member, loglike in zip(members, densities[:, scored].sum(axis=1).tolist(), strict=True):
        member.aic = 2 * (len(member.result.model.parameters) + unscored - loglike)
    return list(members)


@attrs.frozen
class _CandidateJob(jobs.Job):
    """Fits a candidate, to the series less any fixed harmonics that it has."""

    auto: Auto
    data: Observations
    optima: Mapping[str, Optimum] | None  # where they were found elsewhere

    def member(self, candidate: Candidate, stop: threading.Event | None) -> Member:
        model = self.auto._with_regressors(candidate.model)
        rows = rows_for(model, self.data)
        if candidate.harmonics:
            rows.y = adjusted(rows.y[:, 0], candidate.harmonics)[:, None]
        model, likelihood = model._likelihood(rows, "kalman", None)
        optimum = (self.optima or {}).get(candidate.label)
        optimum = optimum or estimate(likelihood, _METHOD, None, False, stop)
        return Member(
            candidate.family, candidate.label, model._fit_at(likelihood, optimum, _METHOD)
        )

    def fit(self, piece: Candidate, estimates: Any, stop: threading.Event | None) -> Member:
        return _usable(self.member(piece, stop))


@attrs.frozen
class _WholeJob(jobs.Job):
    """Gives a fitted candidate its harmonics as states, whose uncertainty its forecasts carry."""

    auto: Auto
    data: Observations

    def fit(self, piece: Any, estimates: Any, stop: threading.Event | None) -> Member:
        candidate, member = piece
        if not candidate.harmonics:
            return member
        model, first = self.auto._with_regressors(candidate.whole), member.result
        model, likelihood = model._likelihood(rows_for(model, self.data), "kalman", None)
        theta = likelihood.space.vector(first.params)
        optimum = Optimum(theta, first.converged, np.zeros(0), notes=(_IN_TWO_STEPS,))
        return _usable(attrs.evolve(member, result=model._fit_at(likelihood, optimum, _METHOD)))


def _usable(member: Member) -> Member:
    count, size = len(member.squares), len(member.result.model.parameters)
    if count < size + _SPARE:
        raise DataError(f"Its diffuse states leave {count} observations for {size} parameters.")
    if not np.isfinite(member.squares.sum()):
        raise EstimationError("Its predictions are not finite.")
    return member


@attrs.frozen
class AutoJob(jobs.ModelJob[AutoFit, Mapping[str, Optimum]]):
    """Fits `Auto` to each series."""

    model: Auto

    def fit(
        self,
        piece: DataLike | Observations,
        estimates: Mapping[str, Optimum] | None,
        stop: threading.Event | None,
    ) -> AutoFit:
        auto, rows = self.model._read(piece)
        return auto._fit(rows, functools.partial(_in_turn, stop=stop), estimates)

    def estimates_of(self, fit: AutoFit) -> dict[str, Optimum]:
        return {x.label: x.result._optimum for x in fit._members if isinstance(x.result, Fit)}

    @property
    def reader(self) -> Model:
        return self.model._reader

    def with_reader(self, reader: Model) -> "AutoJob":
        levels = reader._sum.levels
        return (
            self
            if levels == self.model._levels
            else AutoJob(attrs.evolve(self.model, levels=levels))
        )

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
