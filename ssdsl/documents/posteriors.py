"""The draws and priors of a saved result. A prior is a name and numbers, which nothing runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.methods.bayes.priors import Prior
from ssdsl.posteriors.resampling import BootstrapSample
from ssdsl.storage import Document
from ssdsl.storage.plain import from_numbers, require, to_floats, to_integers, to_numbers, typed
from ssdsl.symbolic.space import Space


def from_sample(sample: PosteriorSample) -> Document:
    return {
        "chains": len(sample.draws),
        "draws": sample.draws.ravel().tolist(),
        "diverging": np.flatnonzero(sample.diverging).tolist(),
        "rhat": from_numbers(sample.rhat),
        "ess": from_numbers(sample.ess),
    }


def to_sample(saved: Any, space: Space, order: list[int], size: int) -> PosteriorSample | None:
    """`order` gives each parameter's place among the `size` in the file."""
    if saved is None:
        return None
    draws = _to_draws(to_floats(saved["draws"]), typed(saved["chains"], int), space, order, size)
    diverging, at = np.zeros(draws.shape[:2], bool), to_integers(saved["diverging"])
    require(((at >= 0) & (at < diverging.size)).all(), "divergences")
    diverging.flat[at] = True
    return PosteriorSample(
        draws, diverging, *(to_numbers(saved[x], size)[order] for x in ("rhat", "ess"))
    )


def _to_draws(
    values: np.ndarray, n_chains: int, space: Space, order: list[int], size: int
) -> np.ndarray:
    require(0 < n_chains * size <= len(values) and len(values) % (n_chains * size) == 0, "draws")
    draws = np.ascontiguousarray(values.reshape(n_chains, -1, size)[..., order])
    require(((draws >= space.lower) & (draws <= space.upper)).all(), "draws")
    return draws


def from_bootstrap(sample: BootstrapSample) -> Document:
    return {"draws": sample.pooled.ravel().tolist(), "failed": sample.failed}


def to_bootstrap(
    saved: Document | None, space: Space, order: list[int], size: int
) -> BootstrapSample | None:
    if saved is None:
        return None
    require((failed := typed(saved["failed"], int)) >= 0, "bootstrap")
    return BootstrapSample(_to_draws(to_floats(saved["draws"]), 1, space, order, size)[0], failed)


def from_priors(priors: Mapping[str, Prior]) -> list[Document]:
    return [
        {
            "parameter": name,
            "family": prior.family,
            "arguments": list(prior.arguments),
            "values": from_numbers(list(prior.arguments.values())),
            "default": prior.is_default,
        }
        for name, prior in priors.items()
    ]


def to_priors(saved: Any, space: Space) -> dict[str, Prior]:
    priors = {typed(entry["parameter"], str): _to_prior(entry) for entry in typed(saved, list)}
    require(priors and priors.keys() <= {*space.names, *space.spare}, "priors")
    return {name: prior for name, prior in priors.items() if name not in space.spare}


def _to_prior(saved: Document) -> Prior:
    keys = [typed(key, str) for key in typed(saved["arguments"], list)]
    arguments = dict(zip(keys, to_numbers(saved["values"], len(keys)).tolist(), strict=True))
    return Prior(typed(saved["family"], str), arguments, typed(saved["default"], bool))
