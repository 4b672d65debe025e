"""R̂ and effective sample sizes by ArviZ, and their limits from Vehtari and others (2021)."""

import threading
from collections.abc import Sequence

import numpy as np

from ssdsl.errors import listing
from ssdsl.methods.bayes.nuts import extra
from ssdsl.methods.bayes.posterior import PosteriorSample

_MOST_RHAT = 1.01
_LEAST_ESS = 100  # for each chain
_FEWEST_DRAWS = 4  # in a chain, for which ArviZ has diagnostics
_ARVIZ = threading.Lock()


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R̂ and bulk effective sample size, for draws (chains, draws,
    parameters). Both are NaN for too few draws."""
    arviz, half = extra("arviz"), draws.shape[1] // 2
    if len(draws) == 1:  # ArviZ wants two chains
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    # ArviZ takes a range under 1e-15 for a constant, whatever the units.
    columns = np.moveaxis(draws / np.abs(draws).max(axis=(0, 1)), 2, 0)
    with np.errstate(all="ignore"), _ARVIZ:  # it would spend seconds on compiling a variance
        before, arviz.Numba.numba_flag = arviz.Numba.numba_flag, False
        try:
            rhat, ess = np.array([(arviz.rhat(x), arviz.ess(x)) for x in columns], float).T
        finally:
            arviz.Numba.numba_flag = before
    return rhat, ess


def complaints(sample: PosteriorSample, names: Sequence[str]) -> list[str]:
    """A sentence for each check of convergence that the sample fails."""
    failures, least, labels = [], _LEAST_ESS * len(sample.draws), np.array(names, object)
    if (apart := sample.rhat > _MOST_RHAT).any():
        failures.append(
            f"The chains disagree on {listing(labels[apart])}: rhat is up to "
            f"{sample.rhat[apart].max():.3f}, and should be under {_MOST_RHAT}. Take more `draws`, "
            "or see in plot_posterior() whether there are several modes."
        )
    if (few := ~(sample.ess >= least)).any():
        failures.append(
            f"There are under {least} effective draws of {listing(labels[few])}. Take more `draws`."
        )
    if count := np.count_nonzero(sample.diverging):
        failures.append(
            f"{count} of the {sample.diverging.size} draws ended in a divergence, so the chains "
            "may have missed part of the posterior. Give firmer `priors`, or simplify the model."
        )
    return failures
