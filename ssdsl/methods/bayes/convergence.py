"""What is wrong with a sample, if anything. The limits are those of Vehtari and others (2021)."""

from collections.abc import Sequence

import numpy as np

from ssdsl.errors import listing
from ssdsl.methods.bayes.posterior import PosteriorSample

MOST_RHAT = 1.01
LEAST_ESS = 100  # for each chain


def complaints(sample: PosteriorSample, names: Sequence[str]) -> list[str]:
    """A sentence for each check that fails."""
    found, least, labels = [], LEAST_ESS * len(sample.draws), np.array(names, object)
    if (apart := sample.rhat > MOST_RHAT).any():
        found.append(
            f"The chains disagree on {listing(labels[apart])}: rhat is up to "
            f"{sample.rhat[apart].max():.3f}, and should be under {MOST_RHAT}. Take more `draws`, "
            "or see in plot_posterior() whether there are several modes."
        )
    if (few := ~(sample.ess >= least)).any():
        found.append(
            f"There are under {least} effective draws of {listing(labels[few])}. Take more `draws`."
        )
    if count := np.count_nonzero(sample.diverging):
        found.append(
            f"{count} of the {sample.diverging.size} draws ended in a divergence, so the chains "
            "may have missed part of the posterior. Give firmer `priors`, or simplify the model."
        )
    return found
