"""`StateSpaceLikelihood`: what the Gaussian, Laplace and switching likelihoods have in common."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ssdsl.backends import Solver, StatePosterior, backend_named
from ssdsl.backends.sparse import is_sparse, sparse_cost
from ssdsl.backends.system import (
    LOG_2PI,
    Cells,
    Gradient,
    LikelihoodTerms,
    Normal,
    NumericSystem,
    Solution,
    whitened,
    without_diffuse_effects,
)
from ssdsl.compiled import WIDTH, invoke, routine
from ssdsl.data import Observations
from ssdsl.errors import DataError, require_choice
from ssdsl.likelihoods.cycles import cycle_guide
from ssdsl.likelihoods.levels import bound_warnings
from ssdsl.likelihoods.likelihood import KINDS, Likelihood
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.optimize.constants import ON_UNIT_CIRCLE
from ssdsl.optimize.objective import Given, Guide
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Ridge, Transform
from ssdsl.symbolic.levels import groupings_of
from ssdsl.symbolic.symbols import inputs_in

PYTHON_COST = 1e6  # operations that would fit in the time that Python adds to an evaluation
MOST_SHARED = 1e7  # operations in an evaluation, past which memory is not kept for other data
_OVERHEAD = 1000  # operations that an observation takes however small the model
_PASSES = 4  # over the covariance of the states, forwards and backwards


class Correction(NamedTuple):
    """What turns the diffuse likelihood into the marginal or the profile one. Each takes the
    log-determinant of a *companion* system, which a backend solves like any other:

        marginal = diffuse + log|X′X| / 2            it has unit noise and no disturbances
        profile  = −(n log 2π + log|V| + quad) / 2   its diffuse effects are known
    """

    companion: Callable[[NumericSystem], NumericSystem]
    replaces_logdet: bool  # or else the companion's is subtracted from the system's own

    def terms(self, solution: LikelihoodTerms, companion: LikelihoodTerms) -> tuple[int, float]:
        """The count and the logdet of the corrected likelihood."""
        if self.replaces_logdet:
            return companion.count, companion.logdet
        return solution.count, solution.logdet - companion.logdet

    def loglike(self, posterior: StatePosterior, companion: Solution) -> float:
        if self.replaces_logdet:
            return -(companion.count * LOG_2PI + companion.logdet + posterior.solution.quad) / 2
        return posterior.loglike + companion.logdet / 2

    def gradient(
        self, by_system: Gradient, solution: Solution | None, companion: Solution
    ) -> Gradient:
        """The corrected derivatives, from those of the diffuse likelihood. Only a correction that
        replaces the logdet needs the system's own `solution`."""
        by_companion = companion.gradient(0.0)
        if not self.replaces_logdet:  # the companion's start is not the system's
            return by_system._replace(values=by_system.values - by_companion.values)
        assert solution is not None
        parts = zip(by_system, solution.gradient(0.0), by_companion, strict=True)
        return Gradient(*(whole - by_logdet + other for whole, by_logdet, other in parts))


MARGINAL = Correction(whitened, replaces_logdet=False)
PROFILE = Correction(without_diffuse_effects, replaces_logdet=True)


@routine
def differentiate_logdet(companion: Solver) -> None:
    """After its `solve`: puts the derivatives of −logdet / 2 into the companion's terms."""
    companion.terms.with_logdet, companion.terms.quad_weight = True, 0.0
    invoke(companion.score)


class Predictions(NamedTuple):
    """One series' one-step errors, and the joint distribution of its forecasts."""

    innovations: Normal  # by row of the data; NaN at gaps and in the diffuse phase
    mean: np.ndarray  # by step
    loadings: np.ndarray  # (independent standard normal shocks, steps)

    @property
    def forecast(self) -> Normal:
        return Normal(self.mean[:, None], np.square(self.loadings).sum(axis=0)[:, None])


class StateSpaceLikelihood(Likelihood):
    """One kind of likelihood of a structure on some data. Its `SystemMap` gives the system at any
    parameters, and a subclass says how that system is observed."""

    is_default = False  # whether the user left the `kind` to the model

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        require_choice("likelihood", kind, KINDS)
        self.structure, self.data, self.backend, self.kind = structure, data, backend, kind
        self.space, self.nobs = structure.space, int(np.count_nonzero(data.y == data.y))
        self.has_levels = bool(groupings_of(structure.block))
        # Searches run on the filter, but the sparse solve is the same on every backend.
        self.needs_confirming = backend_named(backend) is not None and not self.has_levels
        if self.has_levels:  # which `identification` cannot take
            self.advice = "Drop a term that repeats another, or fix some with `restrict`."

    def on(self, data: Observations) -> Self:
        """This likelihood of other data."""
        return type(self)(self.structure, data, self.backend, self.kind)

    def integrated(self) -> Self:
        if self.is_default and self.kind == "profile":
            return type(self)(self.structure, self.data, self.backend, "diffuse")
        return self

    @cached_property
    def system_map(self) -> SystemMap:
        return SystemMap(self.structure, self.data)

    @cached_property
    def first_gaps(self) -> Cells | None:
        """Any gaps among the values that a VAR's conditional start takes as given."""
        if not self.structure.has_conditional_start:
            return None
        block, data = self.structure.block, self.data
        n_given = np.zeros(block.n_series, int)
        for term in (term for term in block.terms if term.conditional):
            series = sorted(block.series_of(term))
            n_given[series] += len({*term.states} & {*block.conditional_states}) // len(series)
        opens = np.flatnonzero(data.opens_period())
        is_gap = np.logical_and.reduceat(np.isnan(data.y), opens)
        periods, columns = np.nonzero(is_gap & (data.periods_so_far()[opens, None] <= n_given))
        return (opens[periods], columns) if len(columns) else None

    @property
    def correction(self) -> Correction | None:
        """What turns the diffuse likelihood into this kind."""
        return {"marginal": MARGINAL, "profile": PROFILE}.get(self.kind)

    @property
    def ridges(self) -> tuple[Ridge, ...]:
        """The variances that trade off against other parameters along a ridge."""
        return ()

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        """The states given the data, or an error that says why they have no distribution."""
        raise NotImplementedError

    def continued(
        self, theta: np.ndarray, earlier: StatePosterior, later: SystemMap
    ) -> StatePosterior:
        """The posterior of the periods that follow those of an `earlier` one."""
        return earlier.continued(later.at(theta))

    def predictions(self, theta: np.ndarray, future: Observations | None) -> Predictions | None:
        """One-step errors and forecasts, where there is a quicker way to them than the filter."""
        return None

    def system_at(self, theta: np.ndarray) -> NumericSystem:
        """A system at these parameters that has the diffuse states' effect X on the data."""
        return self.system_map.at(theta)

    def log_gram(self, theta: np.ndarray) -> float:
        """log|X′X|, where X is the effect of the diffuse states on the data."""
        companion = MARGINAL.companion(self.system_at(theta))
        return StatePosterior(companion, history=False).solution.logdet

    def diffuse_part(self, theta: np.ndarray) -> tuple[int | None, float]:
        if self.kind == "profile":
            return None, 0.0
        if self.kind == "diffuse" and not self.structure.has_conditional_start:
            return self.n_diffuse(theta), self.log_gram(theta)
        # Marginal and conditional likelihoods allow for the parameters in X, but not for inputs.
        block, diffuse = self.structure.block, set(self.system_map.effect_names())
        loadings = (x for (_, j), x in block.Z.items() if block.states[j] in diffuse)
        used = {symbol for x in loadings for symbol in inputs_in(x)}
        sizes = self.system_map.input_sizes[[x in used for x in self.system_map.program.inputs]]
        return self.n_diffuse(theta), float(np.log1p(sizes).sum())

    def warnings(self, theta: np.ndarray) -> list[str]:
        return bound_warnings(self.structure, theta) if self.has_levels else []

    def is_interior(self, theta: np.ndarray) -> bool:
        return self.system_map.point(theta).largest_root < ON_UNIT_CIRCLE

    def observed(self) -> dict[str, np.ndarray]:
        """Each series' values, and the spans that they cover."""
        data, arrays = self.data, {}
        for at, name in enumerate(data.series):
            seen = ~np.isnan(data.y[:, at])
            span = np.ones(seen.sum()) if data.span is None else data.span[seen, at]
            arrays[name if len(data.series) > 1 else ""] = np.array([data.y[seen, at], span])
        return arrays

    def _clustered(self, terms: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The terms of the likelihood summed by unit, in a panel with more units than parameters.
        The scores sum to zero, so fewer units could not give their covariance."""
        labels, n_params = self.data.units, len(self.space.params)
        can_cluster = labels is not None and len(labels) > max(n_params, 1)
        return np.bincount(units, terms) if can_cluster else terms

    def guide(self, starts: Starts, transform: Transform) -> Guide | None:
        return cycle_guide(starts, transform, self.nobs, self._unexplained)

    def _unexplained(self, theta: np.ndarray | None) -> np.ndarray:
        """The series in which to look for cycles; by default the data, without a trend."""
        return self._without_trend(self.data.y)

    def _without_trend(self, y: np.ndarray) -> np.ndarray:
        return y[1:] - y[:-1] if len(self.system_map.program.diffuse) else y

    @cached_property
    def _starts(self) -> dict[tuple[tuple[int, float], ...], Starts]:
        return {}

    def starts(self, given: Given) -> Starts:
        """Start values that have a likelihood, for data that leave something to estimate."""
        if (key := tuple(given.items())) not in self._starts:
            self._starts[key] = self._new_starts(given)
        return self._starts[key]

    def _new_starts(self, given: Given) -> Starts:
        raise NotImplementedError

    def _require_enough(self, count: int) -> None:
        """`count` is the number of observations that the diffuse states leave."""
        if count < len(self.space.params):
            raise DataError(
                f"Too few observations: {self.nobs}, of which the diffuse states leave {count} "
                f"for {len(self.space.params)} parameters."
            )

    def _require_variation(self, has_spread: bool | np.ndarray, what: str = "variance") -> None:
        """Refuses an empty series, and a constant one if it `has_spread` to be estimated."""
        data, (_, lowest, highest) = self.data, self.system_map.stream.spread
        for at in (lowest >= highest).nonzero()[0]:
            name, count = data.series[at], np.count_nonzero(~np.isnan(data.y[:, at]))
            if not count:
                raise DataError(f"Series {name!r} has no observations: every value is missing.")
            if np.broadcast_to(has_spread, lowest.shape)[at] and count > 1:
                raise DataError(f"Series {name!r} is constant, so there is no {what} to estimate.")


def filter_cost(system: NumericSystem, n_params: int) -> float:
    """The operations that a likelihood and its derivatives take."""
    if is_sparse(system):
        return sparse_cost(system)
    size = system.n_states + system.n_effects
    return system.y.size * (_OVERHEAD + _PASSES * size**2 * (WIDTH + n_params) / WIDTH)
