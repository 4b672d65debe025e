"""Whether a model's restrictions tell its factors apart."""

from collections import Counter

import numpy as np

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.processes import Process, processes
from ssdsl.symbolic.symbols import Param, params_in, symbols_in

_ROUNDING = 1e-9
_NILPOTENT = 1e-8  # of the traces of the powers of a matrix of unit norm


def require_identified_factors(block: Block) -> None:
    """Refuses factors that could be rescaled or turned into each other with no change to the data.

    Adding earlier factors to later ones, as triangular loadings allow, changes neither their
    order nor their orthogonal shocks. That is left to the warning that any flat likelihood gets.
    """
    for process in (x for x in processes(block) if len(x.states) > 1):
        if any(map(params_in, process.loadings.flat)) and _can_rotate(process):
            raise ModelError(
                f"The loadings do not identify the factors "
                f"{listing(block.states[i] for i in process.states)}: rescaled or mixed, they "
                "would fit as well. Give each factor a series with the loading 1 on it and 0 on "
                "the others, as {'a': [1, 0], 'b': [0, 1], 'c': [None, None]}."
            )


def _can_rotate(process: Process) -> bool:
    """Whether the factors f can be rescaled or rotated with no change to the likelihood.

    Taking f to (I + D) f adds DΦ − ΦD to Φ, DΣ + ΣD′ to Σ and −ΛD to Λ. The data cannot tell if the
    free parameters can make those changes. A D whose eigenvalues are all 0 does not count.
    """
    size, rng = len(process.states), np.random.default_rng(0)
    lags, upper = np.concatenate([process.phi, process.theta]), np.triu_indices(size)
    entries = [*lags.flat, *process.cov[upper], *process.loadings.flat]
    uses = Counter(symbol for x in entries for symbol in symbols_in(x))
    symbols = sorted(uses, key=lambda symbol: symbol.name)
    point = rng.uniform(0.3, 0.7, len(symbols))
    values = Function([*lags.flat, *process.cov.flat, *process.loadings.flat], symbols)(point)
    phi, cov, loadings = np.split(
        values.reshape(-1, size), [size * len(lags), size * len(lags) + size]
    )
    phi = phi.reshape(lags.shape)
    changes = np.array(
        [
            [*(D @ phi - phi @ D).flat, *(D @ cov + cov @ D.T)[upper], *(-loadings @ D).flat]
            for D in np.eye(size**2).reshape(-1, size, size)
        ]
    ).T
    restricted = [at for at, x in enumerate(entries) if not (isinstance(x, Param) and uses[x] == 1)]
    changes = changes[restricted]
    if restricted:
        slopes = Function([entries[at] for at in restricted], symbols).jacobian(point)
        slopes = slopes[:, [isinstance(symbol, Param) for symbol in symbols]]
        sizes = np.linalg.norm(np.hstack([changes, slopes]), axis=1, keepdims=True)
        changes, slopes = (x / np.where(sizes > 0, sizes, 1) for x in (changes, slopes))
        changes -= slopes @ np.linalg.lstsq(slopes, changes, rcond=_ROUNDING)[0]
    _, strengths, directions = np.linalg.svd(np.vstack([changes, np.zeros((size**2,) * 2)]))
    unnoticed = directions[strengths < _ROUNDING]
    D = (rng.normal(size=len(unnoticed)) @ unnoticed).reshape(size, size)
    D /= np.linalg.norm(D) or 1
    return any(abs(np.linalg.matrix_power(D, n + 1).trace()) > _NILPOTENT for n in range(size))
