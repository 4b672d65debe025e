"""Start values: one from the data, and more that spread over the places where optima lie."""

from typing import NamedTuple

import numpy as np
from sympy import prime, primerange

from ssdsl.data import Observations
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import Roles, inside
from ssdsl.lowering.lowered import Infeasible
from ssdsl.lowering.stream import layout_of
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Slopes
from ssdsl.symbolic.space import Space

INSET = 1e-3  # from a zero variance, which neither EM nor a search by square roots would leave


class Guess(NamedTuple):
    """Start values, and what a search needs to know of their scales."""

    theta: np.ndarray
    unit: np.ndarray  # a typical distance to move each
    power: np.ndarray  # 1 for a variance, ½ for a standard deviation, else 0


def with_declared(space: Space, given: dict[int, float]) -> dict[int, float]:
    """The starts that the user gave, with those that `Param`s declare."""
    return {i: p.start for i, p in enumerate(space.params) if p.start is not None} | given


def first_guess(likelihood: Likelihood, given: dict[int, float]) -> Guess:
    """Neutral values at the data's scale, improved wherever a simple estimator applies."""
    structure, lowered = likelihood.structure, likelihood.lowered
    roles, space = structure.derived(Roles, layout_of(likelihood.data)), structure.space
    given = with_declared(space, given)
    slopes = _two_stage_slopes(space, likelihood.data)
    loadings = _principal_loadings(roles, likelihood.data)
    found = {i: value for i, (value, _) in (slopes | loadings).items()}
    guess = Guess(*roles.typical(lowered.input_sizes, lowered.stream.spread, found | given))
    for i, (_, unit) in (slopes | loadings).items():
        guess.unit[i] = unit
    if roles.locations:
        _solve_locations(likelihood, guess, roles.locations)
    guess.theta[:] = np.clip(guess.theta, space.lower, space.upper)
    guess.theta[list(given)] = list(given.values())
    return guess


def _two_stage_slopes(space: Space, data: Observations) -> dict[int, tuple[float, float]]:
    found = {}
    for constraint in (
        constraint for constraint in space.constraints if isinstance(constraint, Slopes)
    ):
        columns = dict(zip(data.series, data.y.T, strict=True)) | data.inputs
        groups = (
            (constraint.target,),
            (*constraint.endogenous, *constraint.included),
            constraint.instruments,
        )
        if not all(name is None or name in columns for group in groups for name in group):
            continue
        ones = np.ones(len(data.y))
        y, X, W = (np.array([ones if n is None else columns[n] for n in g]).T for g in groups)
        whole = ~np.isnan(np.hstack([y, X, W])).any(axis=1)
        if whole.sum() <= W.shape[1]:
            continue
        y, X, W = y[whole, 0], X[whole], W[whole]
        sizes = np.maximum(np.linalg.norm(X, axis=0), 1e-300)
        basis = np.linalg.qr(W)[0]
        slopes = np.linalg.lstsq(basis.T @ X / sizes, basis.T @ y, rcond=None)[0] / sizes
        for value, slope, column in zip(constraint.values, slopes, X.T, strict=False):
            if (at := space.positions([value])) and column.std() * y.std() > 0:
                found[at[0]] = (slope, y.std() / column.std())
    return found


def _principal_loadings(roles: Roles, data: Observations) -> dict[int, tuple[float, float]]:
    """Free loadings on the k-th state that has any, from the k-th principal component."""
    program, found = roles.program, {}
    position = {roles.space.params[i]: i for i in roles.loadings}
    signal = program.matrices["signal"]
    states = sorted({j for (_, j), x in signal.items() if x in position})
    for rank, state in enumerate(states if data.y.shape[1] > 1 and len(data.y) > 2 else ()):
        wanders = state in program.plan.starting(Start.DIFFUSE)
        sizes, vectors = _principal_components(data.y, wanders)
        direction = sizes * vectors[:, -1 - rank % len(sizes)]
        column = {s: x for (s, j), x in signal.items() if j == state}
        anchors = [
            s for s, x in column.items() if x.is_number and abs(direction[s]) > 0.02 * sizes[s]
        ]
        scale = float(column[anchors[0]]) / direction[anchors[0]] if anchors else 1.0
        for s, x in column.items():
            if x in position:
                found[position[x]] = (
                    scale * direction[s],
                    abs(scale) * sizes[s] / len(sizes) ** 0.5,
                )
    return found


def _principal_components(y: np.ndarray, differenced: bool) -> tuple[np.ndarray, np.ndarray]:
    values = np.ma.masked_invalid(np.diff(y, axis=0) if differenced else y)
    sizes = values.std(axis=0).filled(0)
    sizes[sizes == 0] = 1
    standard = ((values - values.mean(axis=0)) / sizes).filled(0)
    return sizes, np.linalg.eigh(standard.T @ standard)[1]


def _solve_locations(likelihood: Likelihood, guess: Guess, at: list[int]) -> None:
    """Parameters of the mean alone make the likelihood quadratic, so one Newton step fits them."""
    step = np.sqrt(likelihood.lowered.stream.spread.max())
    theta = guess.theta
    moves = np.eye(len(theta))[at] * np.where(
        theta + step > likelihood.structure.space.upper, -step, step
    )
    try:
        slope, *moved = (likelihood.at(x, True).gradient(1.0)[at] for x in (theta, *theta + moves))
    except Infeasible:
        return
    curvature = (slope - np.array(moved)) / moves.sum(axis=1)[:, None]
    if not (np.isfinite(curvature).all() and (curvature.diagonal() > 0).all()):
        return
    sizes = np.sqrt(curvature.diagonal())
    solved = theta.copy()
    solved[at] += (
        np.linalg.lstsq(curvature / np.outer(sizes, sizes), slope / sizes, 1e-12)[0] / sizes
    )
    theta[at] = inside(solved, likelihood.structure.space)[at]
    guess.unit[at] = np.sqrt(likelihood.nobs) / sizes


def default_count(chart: Chart, guess: Guess) -> int:
    """How many starts the form of a model calls for, if they all end at one optimum."""
    n_sizes = int(np.count_nonzero(guess.power))
    n_shapes = len(guess.power) - n_sizes
    orders = [sum(len(at) for at, sign in chart.polynomials if sign == kind) for kind in (-1, 1)]
    if n_sizes > 1:
        return min(n_sizes + 1 + 2 * n_shapes, 8)
    if orders[0] == n_shapes:
        return 1
    return min(2 + orders[0] * orders[1] + n_shapes - sum(orders), 12)


def scattered(chart: Chart, guess: Guess, count: int) -> np.ndarray:
    """`count` points of the chart, the guess first.

    Optima differ mostly in which variances are near zero, so the next starts shrink each in turn.
    The rest take everything from a sequence that covers the cube evenly.
    """
    n, sizes = len(guess.theta), np.flatnonzero(guess.power)
    cube = _even_sequence(count, n)
    factors = 10 ** (-4 * cube**2)
    for row, i in enumerate(sizes[: count - 1] if len(sizes) > 1 else (), 1):
        factors[row] = 1
        factors[row, i] = 1e-4
    points = np.empty((count, n))
    for row in range(count):
        theta = guess.theta * factors[row] ** guess.power if row else guess.theta
        points[row] = chart.coordinates(theta, INSET)
    shapes = guess.power == 0
    for at, _ in chart.matrices:
        shapes[at] = False
    width = np.where(np.isfinite(chart.upper - chart.lower), chart.upper - chart.lower, 0)
    # Roots near the unit circle make sharp optima, so partial autocorrelations crowd towards ±1.
    partials = [i for at, _ in chart.polynomials for i in at]
    cube[:, partials] = np.sin(np.pi * cube[:, partials] / 2) ** 2
    across = np.nan_to_num(chart.lower) + width * (0.01 + 0.98 * cube)
    around = np.clip(points[0] + (cube - 0.5), chart.lower, chart.upper)
    points[1:, shapes] = np.where(width > 0, across, around)[1:, shapes]
    return points


def _even_sequence(count: int, n: int) -> np.ndarray:
    """Multiples of the square roots of primes, modulo one."""
    primes = list(primerange(prime(n + 1)))
    return (0.5 + np.outer(np.arange(count), np.sqrt(primes))) % 1


def aim_at_peaks(points: np.ndarray, chart: Chart, series: np.ndarray) -> None:
    """Points the cycles of every other start at the highest peaks of a series' periodogram."""
    series = np.nan_to_num(series - np.nanmean(series))
    size = max(len(series), 8)
    power = np.abs(np.fft.rfft(series, 2 * size)) ** 2
    power = np.convolve(power, np.hanning(2 * (size // 200) + 5), "same")
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    frequencies = peaks[np.argsort(-power[peaks])] / (2 * size)
    for order, i in enumerate(chart.periods):
        allowed = frequencies[(frequencies > chart.lower[i]) & (frequencies < chart.upper[i])]
        aimed = points[1::2]
        aimed[: len(allowed[order:]), i] = allowed[order:][: len(aimed)]
