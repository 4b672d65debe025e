"""Shows by its values that the likelihood of coefficients with a free VAR has no maximum.

Take T = 0, and a combination a of the series that is on its mean in the last row. As the noise
vanishes, and the shocks too in the direction Z′a, that row is predicted exactly. The other rows
have other loadings Z, so their densities stay finite.
"""

import numpy as np

from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.starts import start_values
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.lowering.lowered import Lowered
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param

_SHARES = (1e-8, 1e-9)  # that are left of the vanishing variances
_GAIN = np.log(10) / 2  # of one exact observation, from one share to the next
_TOLERANCE = 0.1

NO_MAXIMUM = (
    "The likelihood has no maximum on these data. With free dynamics and a free covariance matrix "
    "for the coefficients, the model can predict one row exactly, and the likelihood grows without "
    "bound as the variance of that prediction vanishes. Use dynamics='random_walk', or hold the "
    "noise's variances above zero, or stop early with a small `max_iter`."
)


def has_spike(likelihood: Likelihood, theta: np.ndarray) -> bool:
    """Whether it grows without bound on that path, with the other parameters as in `theta`."""
    if not isinstance(likelihood, Gaussian):
        return False
    structure, y = likelihood.structure, likelihood.data.y
    block, space = structure.block, structure.space
    whole = np.flatnonzero((y == y).all(axis=1))
    entries = [*block.T.values(), *block.Q.values(), *block.H.values()]
    is_free = len(block.Q) == block.n_states**2 and all(isinstance(x, Param) for x in entries)
    if not (is_free and block.n_states > block.n_series > 1 and len(whole)):
        return False
    T, Q, H = (
        {cell: space.params.index(x) for cell, x in matrix.items()}
        for matrix in (block.T, block.Q, block.H)
    )
    lowered = likelihood.lowered
    typical, theta = start_values(structure, lowered.data, {}).theta, theta.copy()
    theta[list(T.values())] = 0
    Z = _in_row(lowered, block.Z, block.n_states, theta, whole[-1])
    first, second = (y[whole[-1]] - _in_row(lowered, block.d, 1, theta, whole[-1])[:, 0])[:2]
    sizes = np.sqrt([typical[Q[i, i]] for i in range(block.n_states)])
    direction = (second * Z[0] - first * Z[1]) * sizes

    def height(share: float) -> float:
        lost = (1 - share) * np.outer(direction, direction) / (direction @ direction)
        cov = (np.eye(len(sizes)) - lost) * np.outer(sizes, sizes)
        theta[list(Q.values())] = [cov[max(cell), min(cell)] for cell in Q]
        theta[list(H.values())] = share * typical[list(H.values())]
        if not ((theta >= space.lower) & (theta <= space.upper)).all():
            raise Infeasible("The bounds keep the variances from vanishing.")
        return likelihood.value(theta)

    try:
        with np.errstate(invalid="ignore"):
            return bool(abs(height(_SHARES[1]) - height(_SHARES[0]) - _GAIN) < _TOLERANCE)
    except Infeasible:
        return False


def _in_row(
    lowered: Lowered, matrix: Sparse, width: int, theta: np.ndarray, row: int
) -> np.ndarray:
    """A matrix of the observation equation at one row of the data."""
    structure, found = lowered.structure, np.zeros((lowered.data.y.shape[1], width))
    inputs = list(structure.inputs.values())
    function = Function(list(matrix.values()), structure.space.params, inputs)
    values = function(theta, [lowered.stream.column(u)[row] for u in inputs])
    for cell, value in zip(matrix, values, strict=True):
        found[cell] = value
    return found
