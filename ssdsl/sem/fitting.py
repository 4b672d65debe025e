"""Maximises the likelihood of an SEM."""

import numpy as np

from ssdsl.errors import DataError, EstimationError, listing
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.climb import Climber, Summit
from ssdsl.estimation.likelihood import Evaluation
from ssdsl.estimation.ridges import ascent
from ssdsl.estimation.starts import Guess, scattered
from ssdsl.likelihoods.sem.likelihood import Likelihood
from ssdsl.likelihoods.sem.starts import Starts
from ssdsl.lowering.lowered import Infeasible
from ssdsl.methods.method import Optimum
from ssdsl.methods.ml import ML
from ssdsl.optimize.progress import Progress

_WORK_FOR_STARTS = 3e6  # groups times matrix cells times parameters, over all default starts
_MOST_STARTS = 6


def maximize(likelihood: Likelihood, method: ML, given: dict[int, float], bar: Progress) -> Optimum:
    space = likelihood.form.space
    if not space.params:
        loglike = likelihood.at(np.zeros(0)).loglike
        return Optimum(np.zeros(0), True, np.array([loglike]), loglike)
    if likelihood.nobs < len(space.params):
        raise DataError(
            f"Too few observations: {likelihood.nobs}, for {len(space.params)} parameters."
        )
    starts = Starts(likelihood)
    guess = starts.guess(given)
    guess = starts.with_best_means(_feasible(likelihood, guess, given), given)
    chart, rank = Chart(space, guess.unit, rooted=True), likelihood.at(guess.theta).count

    def evaluate(theta: np.ndarray, keep: bool) -> Evaluation:
        if (found := likelihood.at(theta, keep)).count != rank:
            raise Infeasible("Densities in different dimensions do not compare.")
        return found

    climber = Climber(evaluate, chart, None, method.max_iter, method.tol, bar)
    count = method.starts or (1 if given else _affordable(likelihood))
    best, unbounded = None, None
    for number, x in enumerate(scattered(chart, guess, max(count, _MOST_STARTS))):
        if best and number >= count and (best.converged or method.starts or given):
            break
        if (summit := ascent(climber, x)) is None:
            continue
        if _is_unbounded(climber, summit):
            unbounded = summit
        elif best is None or _merit(summit) > _merit(best) + 1e-5:
            best = summit
    if best is None:
        raise EstimationError(_why_none(chart, unbounded))
    best = climber.finish(best)
    return Optimum(best.theta, best.converged, np.array(best.history), best.loglike)


def _is_unbounded(climber: Climber, summit: Summit) -> bool:
    """A climb after a vanishing variance stalls, or finds a false top among rounding errors."""
    shares = (summit.theta / climber.chart.unit)[sorted(climber.chart.space.variances)]
    is_doubtful = not summit.converged or (shares < 1e-20).any()
    return bool(is_doubtful) and climber.diverges(summit._replace(converged=True))


def _merit(summit: Summit) -> float:
    return summit.loglike + 1e-3 * summit.converged


def _why_none(chart: Chart, unbounded: Summit | None) -> str:
    if unbounded is None:
        return "No start has a likelihood and a gradient. Give other `start`s."
    shares = unbounded.theta / chart.unit
    names = [chart.space.names[i] for i in sorted(chart.space.variances) if shares[i] < 1e-6]
    return (
        f"The likelihood grows without bound as {listing(names)} vanishes, and has no maximum: "
        "the model can fit some observations exactly. Fix that variance, or drop a column that "
        "is constant or duplicates others."
    )


def _feasible(likelihood: Likelihood, guess: Guess, given: dict[int, float]) -> Guess:
    """The guess, or else a point around it that has a likelihood."""
    chart = Chart(likelihood.form.space, guess.unit, rooted=True)
    inner = chart.params(chart.coordinates(guess.theta, inset=1e-3))
    wider = [inner * factor**guess.power for factor in (1, 10, 1e3, 1e6)]
    complaint = None
    for theta in (*wider, *map(chart.params, scattered(chart, guess, 100))):
        try:
            likelihood.at(theta)
        except Infeasible as error:
            if len(given) == len(theta):
                raise
            complaint = complaint or error
        else:
            return guess._replace(theta=theta)
    raise Infeasible(f"No valid start values were found; give some with `start`. {complaint}")


def _affordable(likelihood: Likelihood) -> int:
    size = likelihood.numeric.n_equations + likelihood.numeric.m
    groups = sum(len(batch.counts) for batch in likelihood.moments)
    work = (groups * size**2 + 20_000) * len(likelihood.form.params)
    return int(np.clip(_WORK_FOR_STARTS // work, 1, _MOST_STARTS))
