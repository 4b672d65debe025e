"""A block's dynamics in numbers."""

import numpy as np

from ssdsl import linalg
from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.innovations.riccati import Linear
from ssdsl.symbolic.moments.dynamics import Dynamics
from ssdsl.symbolic.moments.values import Values


def linear_system(dynamics: Dynamics, n_series: int, values: Values) -> Linear:
    size = len(dynamics.owners)
    distinct = list(dict.fromkeys(dynamics.entries))
    numbers = Function(distinct, list(values))(np.array(list(values.values()), float))
    if not np.isfinite(numbers).all():
        raise ModelError("The model's matrices are not finite and real at these parameter values.")
    value_of = dict(zip(distinct, numbers, strict=True))
    T, Z, cov = np.zeros((size, size)), np.zeros((n_series, size)), np.zeros((size, size))
    for matrix, entries in ((T, dynamics.T), (Z, dynamics.Z), (cov, dynamics.cov)):
        for at, x in entries.items():
            matrix[at] = value_of[x]
    B = np.zeros((size, size))
    for group in sparse.linked_groups(np.flatnonzero(cov.any(axis=0)).tolist(), dynamics.cov):
        part = cov[np.ix_(group, group)]
        if not linalg.is_semidefinite(part):
            names = dict.fromkeys(dynamics.owners[state] for state in group)
            raise ModelError(
                f"The covariance of the shocks of {listing(names)} is not positive semidefinite "
                "at these parameter values."
            )
        B[np.ix_(group, group)] = linalg.root(part)
    return Linear(T, B[:, B.any(axis=0)], Z)
