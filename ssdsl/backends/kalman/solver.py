"""The filter for a search, which runs on one system many times while its values change."""

from ssdsl.backends.kalman import average, information, score
from ssdsl.backends.kalman.filter import new_filter, run_filter
from ssdsl.backends.system import NumericSystem, Tangents, Terms, tangents_fit
from ssdsl.compiled import Array, Call, Struct, bind, struct


@struct
class Solver(Struct):
    """Calls that a kernel can make, in this order, and the terms that they fill."""

    terms: Terms
    solve: Call
    score: Call
    information: Call
    is_average: bool  # whether that is the average information, or else Harvey's


def no_solver() -> Solver:
    return Solver(terms=Terms(), solve=Call(), score=Call(), information=Call())


def solver_has_information(system: NumericSystem, n_params: int) -> bool:
    if score.score_needs_states(system):
        return information.is_cheap(system, n_params)
    return tangents_fit(system, n_params)


def new_solver(system: NumericSystem, wanted: tuple[Tangents, Array] | None = None) -> Solver:
    """With the system's tangents and a padded matrix, it can put the information there."""
    needs_states = score.score_needs_states(system)
    run = new_filter(system, True, needs_states)
    solve, inform = bind(run_filter, run), Call()
    backward = score.new_score(run, solve)
    if wanted and needs_states:
        inform = information.new_information(run, *wanted)
    elif wanted:
        inform = average.new_average(backward, *wanted)
    return Solver(
        terms=run.terms,
        solve=solve,
        score=bind(score.run_score, backward),
        information=inform,
        is_average=not needs_states,
    )
