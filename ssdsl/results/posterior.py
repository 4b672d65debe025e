"""A posterior's draws and priors as tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.methods.bayes.convergence import complaints
from ssdsl.methods.bayes.nuts import extra
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.methods.bayes.priors import Prior
from ssdsl.results.summary import Sections


def draws(sample: PosteriorSample, names: Sequence[str]) -> pd.DataFrame:
    levels = [range(size) for size in sample.diverging.shape]
    index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
    return pd.DataFrame(sample.pooled.copy(), index, list(names))


def convergence(sample: PosteriorSample, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({"rhat": sample.rhat, "ess": sample.ess}, list(names))


def paths(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """An SEM's table from those at some draws, so that defined paths need no delta method."""
    first, *others = tables
    values = np.array([x[["estimate", "standardized"]].to_numpy() for x in (first, *others)]).T
    gaps = values - values[..., :1]  # so that a fixed path keeps its value exactly
    estimate, standardized = values[..., 0] + gaps.mean(axis=2)
    errors = gaps[0].std(axis=1)
    return first.assign(estimate=estimate, std_error=errors, standardized=standardized)


def to_arviz(sample: PosteriorSample, names: Sequence[str]) -> Any:
    return extra("arviz").from_dict(
        posterior=dict(zip(names, np.moveaxis(sample.draws, 2, 0).copy(), strict=True)),
        sample_stats={"diverging": sample.diverging.copy()},
    )


def describe_sample(sample: PosteriorSample, names: Sequence[str], sections: Sections) -> None:
    values, (n_chains, n_draws) = draws(sample, names), sample.diverging.shape
    sections.facts["Draws"] = f"{n_chains} × {n_draws} (chains × draws)"
    sections.facts["Divergences"] = int(sample.diverging.sum())
    sections.tables["Parameters"] = pd.DataFrame(
        {
            "mean": values.mean(),
            "std": values.std(),
            **{f"{q:.1%}": values.quantile(q) for q in (0.025, 0.975)},
            "rhat": [f"{x:.3f}" for x in sample.rhat],
            "ess": [f"{x:.0f}" for x in sample.ess],
        }
    )
    sections.notes += complaints(sample, names)
    sections.notes.append("The log-likelihood, criteria and any tests are at the posterior means.")


def describe_priors(priors: Mapping[str, Prior], sections: Sections) -> None:
    rows = [(str(x), "default" if x.is_default else "given") for x in priors.values()]
    sections.tables["Priors"] = pd.DataFrame(rows, list(priors), ["density", "source"])
    sections.notes.append("Priors are named as in scipy.stats, and cut to the parameters' bounds.")
