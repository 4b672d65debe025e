"""The filter for a search, which runs on one system many times while its values change."""

from ssdsl.backends.kalman import information, score
from ssdsl.backends.kalman.filter import new_filter, run_filter
from ssdsl.backends.system import NumericSystem, Tangents, Terms
from ssdsl.compiled import Array, Call, Struct, bind, struct


@struct
class Solver(Struct):
    """Calls that a kernel can make, in this order, and the terms that they fill."""

    terms: Terms
    solve: Call
    score: Call
    information: Call


def no_solver() -> Solver:
    return Solver(terms=Terms(), solve=Call(), score=Call(), information=Call())


def new_solver(system: NumericSystem, wanted: tuple[Tangents, Array] | None = None) -> Solver:
    """With the system's tangents and a padded matrix, it can put the information there."""
    run = new_filter(system, True, score.score_needs_states(system))
    solve = bind(run_filter, run)
    return Solver(
        terms=run.terms,
        solve=solve,
        score=score.new_score(run, solve),
        information=information.new_information(run, *wanted) if wanted else Call(),
    )
