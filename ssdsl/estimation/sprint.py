"""The whole search from many starts on the Schur likelihood, in compiled code."""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman import schur
from ssdsl.backends.kalman.duals import TANGENTS, Tape
from ssdsl.backends.kalman.schur import Schur, rounding_error, run_schur
from ssdsl.backends.system import LOG_2PI
from ssdsl.compiled.vectors import Array, kernel, routine
from ssdsl.estimation import newton
from ssdsl.estimation.newton import ITERATIONS, PROMISE, RADIUS, VALUE, Search

# A row of `Race.ends` holds these, and then the point.
END_VALUE, END_SCALE, END_ERROR, END_PROMISE, END_ITERATIONS, END_POINT = range(6)
# The places in `Race.counters`. Each start that ends at another optimum than the best adds
# PATIENCE more to the QUOTA of starts.
CURRENT, BEST, UNDER_WAY, QUOTA, PATIENCE = range(5)


class Objective(NamedTuple):
    """Minus the log-likelihood as a function of a tape's inputs, and room for its derivatives."""

    tape: Tape
    work: Schur
    slope: Array
    information: Array
    scale: Array  # the one number that multiplies all variances at their best
    powers: Array  # of that scale in each input; empty if it is not concentrated out
    integrated: bool


class Race(NamedTuple):
    """The state of a search over several starts, so that it can pause."""

    ends: Array  # by start; its point before the search, and the summit after
    history: Array  # the values by iteration: of the current start, and of the best
    counters: Array


@routine
def _evaluate(goal: Objective, x: Array, data: Array, informed: bool) -> float:
    work, last = goal.work, len(data) - 1
    task = schur.WITH_INFORMATION if informed else schur.SCORE
    if not run_schur(goal.tape, x, data, goal.integrated, task, work):
        return np.inf
    count, quad = data.shape[1] - last * goal.integrated, work.products[0, last, last, 0]
    goal.scale[0] = scale = quad / count if len(goal.powers) else 1.0
    for i in range(len(x)):
        bundle, place = i // TANGENTS, 1 + i % TANGENTS
        of_quad = work.products[bundle, last, last, place]
        goal.slope[i] = (work.logdet[bundle, place] + of_quad / scale) / 2
        for j in range(len(x) if informed else 0):
            parts = work.information[bundle, j]
            goal.information[i, j] = parts[0, place] / scale + parts[1, place] / 2
    return (count * (LOG_2PI + np.log(scale)) + work.logdet[0, 0] + quad / scale) / 2


@routine
def _probe_best(goal: Objective, data: Array, race: Race) -> None:
    if race.counters[BEST] >= 0:
        end = race.ends[race.counters[BEST]]
        probed = run_schur(
            goal.tape, end[END_POINT:], data, goal.integrated, schur.PROBE, goal.work
        )
        end[END_ERROR] = rounding_error(goal.work) if probed else np.inf


@routine
def _heads_for(end: Array, search: Search, goal: Objective, scale: float) -> bool:
    """Whether the next step lands well within a standard error of a summit that is known."""
    if not search.numbers[PROMISE] < 0.5 or search.numbers[VALUE] < end[END_VALUE]:
        return False
    apart, distance = search.scratch[0], 0.0
    for i in range(len(apart)):
        power = goal.powers[i] if len(goal.powers) else 0.0
        rescaled = end[END_POINT + i] * (end[END_SCALE] / scale) ** power
        apart[i] = search.x[i] + search.step[i] - rescaled
    for i in range(len(apart)):
        for j in range(len(apart)):
            distance += apart[i] * goal.information[i, j] * apart[j]
    expected = search.numbers[VALUE] - search.numbers[PROMISE]
    return distance < 0.1 and expected > end[END_VALUE] - 0.05


@routine
def _is_outrun(search: Search, best: float) -> bool:
    """Whether a search has all but ended, and no better than the best before it."""
    promise = search.numbers[PROMISE]
    return promise < 2e-3 and search.numbers[VALUE] - 2 * promise > best - 2e-3


@routine
def _record(race: Race, search: Search, best: float) -> None:
    counters, numbers = race.counters, search.numbers
    end = race.ends[counters[CURRENT]]
    end[END_VALUE], end[END_PROMISE] = numbers[VALUE], numbers[PROMISE]
    end[END_ITERATIONS] = numbers[ITERATIONS]
    for i in range(len(search.x)):
        end[END_POINT + i] = search.x[i]
    if not abs(numbers[VALUE] - best) < 0.01 and counters[CURRENT] > 0:
        counters[QUOTA] += counters[PATIENCE]
    if numbers[VALUE] < best - 1e-6 and not _is_outrun(search, best):
        counters[BEST] = counters[CURRENT]
        for i in range(int(numbers[ITERATIONS])):
            race.history[1, i] = race.history[0, i]


@routine
def _step(goal: Objective, data: Array, search: Search, race: Race, tolerance: float) -> None:
    """One evaluation, which begins a start if none is under way, and may end it."""
    counters, numbers = race.counters, search.numbers
    end, best = race.ends[counters[CURRENT]], race.ends[counters[BEST]]
    if not counters[UNDER_WAY]:
        for i in range(len(search.x)):
            search.trial[i] = end[END_POINT + i]
        numbers[ITERATIONS], numbers[RADIUS], numbers[VALUE] = 0, np.inf, np.inf
        counters[UNDER_WAY] = 1
    before = int(numbers[ITERATIONS])
    informed = before == 0 or numbers[PROMISE] > newton.NEAR
    value = _evaluate(goal, search.trial, data, informed)
    information = goal.information[: len(search.x) * informed]
    status = newton.advise(search, value, goal.slope, information, tolerance)
    moved = numbers[ITERATIONS] > before
    if moved:
        race.history[0, before], end[END_SCALE] = value, goal.scale[0]
    to_beat = best[END_VALUE] if counters[BEST] >= 0 else np.inf
    spent = numbers[ITERATIONS] == race.history.shape[1]
    if moved and to_beat < np.inf and _heads_for(best, search, goal, end[END_SCALE]):
        end[END_VALUE], end[END_ITERATIONS] = np.inf, numbers[ITERATIONS]
    elif status != newton.GOING or spent or _is_outrun(search, to_beat):
        _record(race, search, to_beat)
    else:
        return
    counters[CURRENT], counters[UNDER_WAY] = counters[CURRENT] + 1, 0


@kernel
def run_races(
    goal: Objective, data: Array, search: Search, races: Race, tolerance: float, budget: int
) -> bool:
    """A race for each series: `data` and `races` have that first axis. So one call, without the
    interpreter's lock, serves a whole batch. False if `budget` evaluations were not enough."""
    for series in range(len(data)):
        race = Race(races.ends[series], races.history[series], races.counters[series])
        while race.counters[CURRENT] < min(race.counters[QUOTA], len(race.ends)):
            if budget == 0:
                return False
            budget -= 1
            _step(goal, data[series], search, race, tolerance)
            if race.counters[CURRENT] == min(race.counters[QUOTA], len(race.ends)):
                _probe_best(goal, data[series], race)
    return True
