"""R̂ and effective sample sizes by ArviZ, and their limits from Vehtari and others (2021).

No other module knows ArviZ, whose version 1 changed its containers.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssdsl.errors import listing
from ssdsl.methods.bayes.nuts import extra
from ssdsl.methods.bayes.posterior import PosteriorSample

if TYPE_CHECKING:
    from arviz import InferenceData

_MOST_RHAT = 1.01
_LEAST_ESS = 100  # for each chain
_FEWEST_DRAWS = 4  # in a chain, for which ArviZ has diagnostics
_ARVIZ = threading.Lock()


def _is_old_arviz() -> bool:
    return extra("arviz").__version__.startswith("0.")


@contextlib.contextmanager
def _without_numba() -> Iterator[None]:
    """Keeps ArviZ before version 1 from spending seconds on compiling a variance."""
    if not _is_old_arviz():
        yield
        return
    switch = extra("arviz").Numba
    with _ARVIZ:
        before, switch.numba_flag = switch.numba_flag, False
        try:
            yield
        finally:
            switch.numba_flag = before


def to_arviz(sample: PosteriorSample, names: Sequence[str]) -> "InferenceData":
    """The draws and their divergences as an `InferenceData`, or from ArviZ 1 as a `DataTree`."""
    draws = dict(zip(names, np.moveaxis(sample.draws, 2, 0).copy(), strict=True))
    statistics = {"diverging": sample.diverging.copy()}
    if _is_old_arviz():
        return extra("arviz").from_dict(posterior=draws, sample_stats=statistics)
    # In a DataTree a slash parts a path, so names get the division sign that looks like it.
    draws = {name.replace("/", "\N{DIVISION SLASH}"): x for name, x in draws.items()}
    return extra("arviz").from_dict({"posterior": draws, "sample_stats": statistics})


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
    with np.errstate(all="ignore"), _without_numba():
        rhat, ess = np.array([(arviz.rhat(x), arviz.ess(x)) for x in columns], float).T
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
