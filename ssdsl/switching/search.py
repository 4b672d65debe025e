"""Maximum likelihood for a switching model: start values, slopes by differences, and the climb."""

from collections.abc import Iterator

import attrs
import numpy as np

from ssdsl.backends.system import LOG_2PI
from ssdsl.errors import DataError, EstimationError
from ssdsl.estimation import covariance, starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Evaluation
from ssdsl.estimation.roles import inside
from ssdsl.estimation.starts import Guess
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.lowering.lowered import Infeasible
from ssdsl.methods.method import Optimum
from ssdsl.methods.ml import ML
from ssdsl.optimize.progress import Progress
from ssdsl.switching.filtering import Filter
from ssdsl.symbolic.symbols import params_in

_CONTRASTS = (1.0, 2.5, -1.0)  # how far apart regimes start, since alike ones are a saddle
_GRID = np.outer([1, -1], 10 ** np.arange(-20, 20, 0.25)).ravel()
_MAD_TO_SD = 1.4826


@attrs.frozen(eq=False)
class Objective:
    """The log-likelihood. Collapsing leaves it no backward pass, so slopes are differences."""

    filter: Filter
    kind: str
    unit: np.ndarray

    def evaluate(self, theta: np.ndarray, keep: bool = False) -> Evaluation:
        count = self.filter.plain.nobs
        deviance = -2 * self.filter.loglike(theta, self.kind) - count * LOG_2PI
        return Evaluation(count, deviance, 0.0, lambda _: self.score(theta))

    def score(self, theta: np.ndarray) -> np.ndarray:
        space = self.filter.scheme.space
        room = np.minimum(theta - space.lower, space.upper - theta)
        sizes = np.where([i in space.variances for i in range(len(theta))], np.inf, self.unit)
        steps = 1e-4 * np.minimum(sizes, np.maximum(room, 1e-5 * self.unit))
        return covariance.central_slopes(
            lambda x: np.array([self.filter.loglike(x, self.kind)]),
            theta,
            steps,
            np.arange(len(theta)),
        )[:, 0]

    def is_a_spike(self, summit: Summit) -> bool:
        """Whether the likelihood hangs on variances that have all but vanished."""
        at = sorted(self.filter.scheme.space.variances)
        lowest, shrunk = self.filter.scheme.space.lower[at], summit.theta.copy()
        shrunk[at] *= np.where((shrunk[at] < 1e-14 * self.unit[at]) & (lowest == 0), 0.1, 1)
        try:
            return abs(self.filter.loglike(shrunk, self.kind) - summit.loglike) > 0.1
        except Infeasible:
            return True

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The diffuse log-likelihood by period, or in a panel by unit."""
        by_step, chains = self.filter.run(theta).history.loglike, self.filter.lowered.stream.chains
        return by_step if self.filter.data.units is None else np.add.reduceat(by_step, chains[:-1])


def maximise(
    filter: Filter, kind: str, method: ML, start: dict[int, float], progress: Progress
) -> Optimum:
    """The best of the summits that the starts lead to."""
    space = filter.scheme.space
    if not space.params:
        value = filter.loglike(np.zeros(0), kind)
        return Optimum(np.zeros(0), True, np.array([value]), value)
    guesses = list(first_guesses(filter, start))
    _require_enough_data(filter, guesses[0])
    chart = Chart(space, guesses[0].unit, rooted=True)
    objective = Objective(filter, kind, chart.unit)
    climber = Climber(objective.evaluate, chart, None, method.max_iter, method.tol, progress)
    summits, spikes = list[Summit](), list[Summit]()
    for x in _points(chart, guesses, method.starts or (1 if start else None)):
        to_beat = max((summit.loglike for summit in summits), default=-np.inf)
        if summit := climber.climb(x, to_beat=to_beat):
            (spikes if objective.is_a_spike(summit) else summits).append(summit)
    if spikes and not summits:
        raise EstimationError(
            "A regime fits some of the data perfectly, so the likelihood grows without bound as "
            "its variance vanishes. Fix that variance, or give it a `lower` bound."
        )
    if not summits:
        filter.run(guesses[0].theta)
        raise EstimationError("No start has a likelihood and a gradient. Give other `start`s.")
    best = climber.finish(max(summits, key=lambda s: s.loglike + 1e-4 * s.converged))
    return Optimum(best.theta, best.converged, np.array(best.history), best.loglike)


def _require_enough_data(filter: Filter, guess: Guess) -> None:
    nobs, n_diffuse = filter.plain.nobs, len(filter.lowered.unknown_names())
    if nobs < n_diffuse + len(guess.theta):
        raise DataError(
            f"Too few observations: {nobs}, for {n_diffuse} diffuse states and "
            f"{len(guess.theta)} parameters."
        )
    for name, column in zip(filter.data.series, filter.data.y.T, strict=True):
        if (distinct := len(np.unique(column[column == column]))) == 0:
            raise DataError(f"Series {name!r} has no observations: every value is missing.")
        if distinct == 1 and guess.power.any():
            raise DataError(f"Series {name!r} is constant, so there is no variance to estimate.")


def _points(chart: Chart, guesses: list[Guess], count: int | None) -> list[np.ndarray]:
    own = {x.tobytes(): x for x in (chart.coordinates(g.theta, inset=1e-3) for g in guesses)}
    count = count or len(own) + int(np.clip(np.count_nonzero(guesses[0].power), 2, 4))
    return [*own.values(), *starts.scattered(chart, guesses[0], count)[1:]][:count]


def first_guesses(filter: Filter, start: dict[int, float]) -> Iterator[Guess]:
    """Values that put the regimes around the base model's own start, further and less far."""
    scheme, base = filter.scheme, _base_guess(filter)
    given = starts.with_declared(scheme.space, start)
    for contrast in _CONTRASTS:
        n = len(scheme.space.params)
        guess = Guess(inside(np.ones(n), scheme.space), np.ones(n), np.zeros(n))
        guess.theta[list(given)] = list(given.values())
        _place_probabilities(scheme, guess, _place_regimes(scheme, base, guess, contrast, given))
        guess.theta[list(given)] = list(given.values())
        yield guess


def _base_guess(filter: Filter) -> Guess:
    """The base model's start, at the scale of the usual changes and not of the largest."""
    guess, ratios = starts.first_guess(filter.plain, {}), []
    for column, spread in zip(filter.data.y.T, filter.lowered.stream.spread, strict=True):
        if len(changes := np.diff(column[column == column])) > 4:
            usual = (_MAD_TO_SD * np.median(np.abs(changes - np.median(changes)))) ** 2
            ratios += [usual / spread] if usual > 1e-20 * spread else []
    factors = min(max(ratios, default=1), 1) ** guess.power
    theta = inside(guess.theta * factors, filter.scheme.base.space)
    return Guess(theta, guess.unit * factors, guess.power)


def _place_regimes(
    scheme: Scheme, base: Guess, guess: Guess, contrast: float, given: dict[int, float]
) -> set[int]:
    """Sets each parameter so that the first value that it enters is near the base's. Gives the
    positions of those that it set."""
    space, placed = scheme.space, set[int]()
    names, k = scheme.base.space.names, len(scheme.labels)
    cells = [(j, i, x) for j, row in enumerate(scheme.values) for i, x in enumerate(row)]
    for j, i, value in sorted(cells, key=lambda cell: str(cell[2]) != names[cell[1]]):
        kept = [r for r, row in enumerate(scheme.values) if str(row[i]) == names[i]]
        shift = 0 if j in kept else contrast * (j - (kept[0] if kept else (k - 1) / 2))
        targets = base.theta + 0.5 * shift * base.unit
        targets = np.where(base.power > 0, base.theta * 4 ** (shift * base.power), targets)
        target = inside(targets, scheme.base.space)[i]
        for at in (space.params.index(param) for param in params_in(value)):
            if at not in placed:
                placed.add(at)
                slope = _solve(scheme, guess.theta, at, j * len(names) + i, target)
                guess.unit[at] = base.unit[i] / slope if 0 < slope < np.inf else 1
                guess.power[at] = base.power[i] if space.lower[at] >= 0 else 0
                guess.theta[at] = given.get(at, guess.theta[at])
    return placed


def _solve(scheme: Scheme, theta: np.ndarray, at: int, entry: int, target: float) -> float:
    """Moves one parameter to where a regime's value is near `target`; gives the slope there."""
    lower, upper = scheme.space.lower[at], scheme.space.upper[at]
    grid = np.concatenate([[theta[at], target], _GRID, lower + _GRID, upper + _GRID])
    trials = np.repeat(theta[:, None], np.count_nonzero((grid > lower) & (grid < upper)), axis=1)
    trials[at] = grid[(grid > lower) & (grid < upper)]
    with np.errstate(all="ignore"):
        misses = scheme.in_regimes(trials)[entry] - target
        best = np.nan_to_num(np.abs(misses), nan=np.inf).argmin()
        theta[at] = trials[at, best]
        slope = scheme.in_regimes.jacobian(theta)[entry, at]
        if lower < (closer := theta[at] - misses[best] / slope) < upper:
            theta[at] = closer
    return abs(slope)


def _place_probabilities(scheme: Scheme, guess: Guess, placed: set[int]) -> None:
    """Aims the other parameters at regimes that persist, or at a first regime that is usual."""
    space, k = scheme.space, len(scheme.labels)
    if not (at := [i for i in range(len(space.params)) if i not in placed]):
        return
    usual = np.eye(k) if scheme.has_memory else np.eye(k)[[0] * k]
    target = np.append(0.8 * usual + 0.2 / k, np.full(k, 1 / k))[: len(scheme.entries)]
    theta = guess.theta
    theta[at] = inside(np.zeros(len(theta)), space)[at]
    for _ in range(8):
        values, slopes = scheme.probabilities(theta), scheme.probabilities.jacobian(theta)[:, at]
        if not np.isfinite(values.sum() + slopes.sum()):
            return
        # Fixed entries leave the free ones of their row only the rest to share.
        free = slopes.any(axis=1).reshape(-1, k)
        shares, left = target.reshape(-1, k) * free, (values.reshape(-1, k) * free).sum(axis=1)
        aim = shares * (left / np.maximum(shares.sum(axis=1), 1e-300))[:, None]
        theta[at] += np.linalg.lstsq(slopes, aim.ravel() - values, rcond=None)[0]
        theta[at] = inside(theta, space)[at]
