"""The whole search from many starts on the Schur likelihood, in compiled code."""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.compiled import Array, kernel, routine
from ssdsl.backends.kalman.duals import TANGENTS, Tape
from ssdsl.backends.kalman.schur import Schur, rounding_error, run_schur
from ssdsl.backends.system import LOG_2PI
from ssdsl.estimation import newton
from ssdsl.estimation.newton import ITERATIONS, PROMISE, RADIUS, VALUE, Search

# A row of `Race.ends` holds these, and then the point.
END_VALUE, END_SCALE, END_ERROR, END_PROMISE, END_ITERATIONS, END_POINT = range(6)


class Objective(NamedTuple):
    """Minus the log-likelihood as a function of a tape's inputs, and room for its derivatives."""

    tape: Tape
    work: Schur
    slope: Array
    information: Array
    scale: Array  # the one number that multiplies all variances at their best
    integrated: bool
    concentrated: bool


class Race(NamedTuple):
    """The state of a search over several starts, so that it can pause."""

    ends: Array  # by start; its point before the search, and the summit after
    history: Array  # the values by iteration: of the current start, and of the best
    counters: Array  # the current start, the best start, and whether the search is under way


@routine
def _evaluate(goal: Objective, x: Array, data: Array) -> float:
    work, last = goal.work, len(data) - 1
    if not run_schur(goal.tape, x, data, goal.integrated, np.bool_(False), work):
        return np.inf
    count, quad = data.shape[1] - last * goal.integrated, work.products[0, last, last, 0]
    goal.scale[0] = scale = quad / count if goal.concentrated else 1.0
    for i in range(len(x)):
        bundle, place = i // TANGENTS, 1 + i % TANGENTS
        of_quad = work.products[bundle, last, last, place]
        goal.slope[i] = (work.logdet[bundle, place] + of_quad / scale) / 2
        for j in range(len(x)):
            of_e, of_F = (
                work.information[bundle, j, 0, place],
                work.information[bundle, j, 1, place],
            )
            goal.information[i, j] = of_e / scale + of_F / 2
    return (count * (LOG_2PI + np.log(scale)) + work.logdet[0, 0] + quad / scale) / 2


@routine
def _probe_best(goal: Objective, data: Array, race: Race) -> None:
    if race.counters[1] >= 0:
        end = race.ends[race.counters[1]]
        probed = run_schur(
            goal.tape, end[END_POINT:], data, goal.integrated, np.bool_(True), goal.work
        )
        end[END_ERROR] = rounding_error(goal.work) if probed else np.inf


@routine
def _is_outrun(search: Search, best: float) -> bool:
    """Whether a search has all but ended, and no better than the best before it."""
    promise = search.numbers[PROMISE]
    return promise < 2e-3 and search.numbers[VALUE] - 2 * promise > best - 4e-3


@routine
def _record(race: Race, search: Search, goal: Objective, best: float) -> None:
    end, numbers = race.ends[race.counters[0]], search.numbers
    end[END_VALUE], end[END_PROMISE] = numbers[VALUE], numbers[PROMISE]
    end[END_ITERATIONS] = numbers[ITERATIONS]
    for i in range(len(search.x)):
        end[END_POINT + i] = search.x[i]
    if numbers[VALUE] < best - 1e-6 and not _is_outrun(search, best):
        race.counters[1] = race.counters[0]
        for i in range(min(int(numbers[ITERATIONS]), race.history.shape[1])):
            race.history[1, i] = race.history[0, i]


@kernel
def run_race(
    goal: Objective, data: Array, search: Search, race: Race, tolerance: float, budget: int
) -> bool:
    """Spends up to `budget` evaluations. True once every start has been run to its end."""
    counters, numbers = race.counters, search.numbers
    for _ in range(budget):
        end = race.ends[counters[0]]
        if not counters[2]:
            for i in range(len(search.x)):
                search.trial[i] = end[END_POINT + i]
            numbers[ITERATIONS], numbers[RADIUS], numbers[VALUE], counters[2] = 0, np.inf, np.inf, 1
        before = int(numbers[ITERATIONS])
        value = _evaluate(goal, search.trial, data)
        status = newton.advise(search, value, goal.slope, goal.information, tolerance)
        if numbers[ITERATIONS] > before:
            race.history[0, before], end[END_SCALE] = value, goal.scale[0]
        best = race.ends[counters[1], END_VALUE] if counters[1] >= 0 else np.inf
        spent = numbers[ITERATIONS] == race.history.shape[1]
        if status != newton.GOING or spent or _is_outrun(search, best):
            _record(race, search, goal, best)
            counters[0], counters[2] = counters[0] + 1, 0
            if counters[0] == len(race.ends):
                _probe_best(goal, data, race)
                return True
    return False
