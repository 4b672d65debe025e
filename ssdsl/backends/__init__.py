"""The numeric system, and the backends that solve it on plain arrays.

The layers above never look into the folders `kalman` and `sem`.
"""

from ssdsl.backends.kalman.solver import Solver
from ssdsl.backends.posterior import ALL, PAST, Backend, Horizon, StatePosterior
from ssdsl.backends.sem.solution import Stacked
from ssdsl.backends.sparse import new_solver, solver_has_information
from ssdsl.errors import require_choice

# None stands for the filter, which every `StatePosterior` has.
BACKENDS: dict[str, Backend | None] = {"kalman": None, "sem": Stacked}


def backend_named(name: str) -> Backend | None:
    require_choice("backend", name, BACKENDS)
    return BACKENDS[name]


__all__ = [
    "ALL",
    "BACKENDS",
    "PAST",
    "Horizon",
    "Solver",
    "StatePosterior",
    "backend_named",
    "new_solver",
    "solver_has_information",
]
