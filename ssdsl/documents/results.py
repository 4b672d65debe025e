"""What every saved result has: parameters, a likelihood, what a fit found, and any draws.

A prior is a name and numbers, which nothing runs.
"""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ssdsl import storage
from ssdsl.data import Needs, Observations
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.posterior import PosteriorOptimum, PosteriorSample
from ssdsl.methods.bayes.priors import Prior
from ssdsl.optimize.constants import MOST_OPTIMA
from ssdsl.optimize.objective import ChiSquare, Optimum
from ssdsl.posteriors.resampling import BootstrapSample
from ssdsl.results.fit import Fit
from ssdsl.results.result import Result
from ssdsl.storage import Document
from ssdsl.storage.observations import to_observations
from ssdsl.storage.plain import (
    finite,
    from_numbers,
    require,
    to_floats,
    to_integers,
    to_numbers,
    typed,
    without_empty,
)
from ssdsl.symbolic.space import Space


def register(
    kind: str,
    model_class: type,
    write: Callable[[Any, Any, Document], Document],
    read: Callable[[Document], tuple[Any, Likelihood]],
) -> None:
    """`write` adds a model and its likelihood's data to a document, and `read` gives them back."""

    def from_result(result: Result) -> Document:
        pairs = zip(result.model.parameters, result._conditioned.theta.tolist(), strict=True)
        params = [list(pair) for pair in pairs]
        # The likelihood is of the data as the file holds them. Ordered indicators have none.
        loglike = getattr(result._conditioned, "loglike", None)
        document = {"params": params, "likelihood": result.likelihood, "loglike": loglike}
        if isinstance(result, Fit):
            document["estimation"] = _from_optimum(result._optimum, result._method)
        if isinstance(result._sample, BootstrapSample):
            document["bootstrap"] = _from_bootstrap(result._sample)
        elif result._sample is not None:
            document["sample"] = _from_sample(result._sample)
        return write(result.model, result._conditioned.likelihood, document)

    def to_result(document: Document) -> Result:
        model, likelihood = read(document)
        values = {typed(name, str): finite(x) for name, x in typed(document["params"], list)}
        require(len(values) == len(document["params"]), "parameters")
        theta, loglike = likelihood.space.vector(values), document["loglike"]
        loglike = None if loglike is None else float(finite(loglike))
        conditioned = model._conditioned(likelihood, theta, loglike)
        # The file may have its parameters in another order, and spare ones among them.
        order = [list(values).index(name) for name in likelihood.space.names]
        sample = _to_sample(document.get("sample"), likelihood.space, order, len(values))
        refits = _to_bootstrap(document.get("bootstrap"), likelihood.space, order, len(values))
        if "estimation" not in document:
            return model._result_class(model, conditioned, refits or sample)
        saved = typed(document["estimation"], dict)
        optimum = _to_optimum(saved, theta, loglike, order, len(values))
        if "priors" in saved or sample is not None:
            priors = _to_priors(saved["priors"], likelihood.space)
            fields = attrs.asdict(optimum, recurse=False)
            optimum = PosteriorOptimum(**fields, priors=priors, sample=sample)
        return model._fit_class(model, conditioned, optimum, typed(saved["method"], str), refits)

    storage.register(kind, model_class, from_result, to_result)


def to_data(saved: Any, needs: Needs) -> Observations:
    data = to_observations(saved, needs)
    fits = data.series == needs.series if needs.series else len(data.series) == 1
    require(fits and data.earlier is None, "series")
    dummies = {x.column for x in needs.inputs.values() if x.level is not None}
    require(dummies <= needs.levels.keys(), "levels")
    return data


def _from_optimum(optimum: Optimum, method: str) -> Document:
    test = optimum.overidentification
    found = {
        "history": from_numbers(optimum.history),
        "cov": None if optimum.cov is None else from_numbers(optimum.cov),
        "overidentification": test and dict(zip(test._fields, from_numbers(test), strict=True)),
        "notes": list(optimum.notes),
        "other_maxima": [from_numbers(theta) for theta in optimum.others],
        "identified": bool(optimum.identified),
        "priors": _from_priors(getattr(optimum, "priors", {})),
    }
    return {"method": method, "converged": bool(optimum.converged)} | without_empty(found)


def _to_optimum(
    saved: Document, theta: np.ndarray, loglike: float | None, order: list[int], size: int
) -> Optimum:
    cov, test = None, None
    if "cov" in saved:
        cov = to_numbers(saved["cov"], size**2).reshape(size, size)[np.ix_(order, order)]
    if "overidentification" in saved:
        statistic, df, p_value = to_numbers(
            [saved["overidentification"][k] for k in ChiSquare._fields]
        )
        test = ChiSquare(float(statistic), int(df), float(p_value))
    others = tuple(to_numbers(x, size)[order] for x in typed(saved.get("other_maxima", []), list))
    require(len(others) <= 4 * MOST_OPTIMA and np.isfinite(others).all(), "other maxima")
    return Optimum(
        theta,
        converged=typed(saved["converged"], bool),
        history=to_numbers(saved.get("history", [])),
        loglike=loglike,
        cov=cov,
        overidentification=test,
        notes=tuple(typed(note, str) for note in typed(saved.get("notes", []), list)),
        others=others,
        identified=typed(saved.get("identified", False), bool),
    )


def _from_sample(sample: PosteriorSample) -> Document:
    return {
        "chains": len(sample.draws),
        "draws": sample.draws.ravel().tolist(),
        "diverging": np.flatnonzero(sample.diverging).tolist(),
        "rhat": from_numbers(sample.rhat),
        "ess": from_numbers(sample.ess),
    }


def _to_sample(saved: Any, space: Space, order: list[int], size: int) -> PosteriorSample | None:
    """`order` gives each parameter's place among the `size` in the file."""
    if saved is None:
        return None
    draws = _to_draws(to_floats(saved["draws"]), typed(saved["chains"], int), space, order, size)
    diverging, at = np.zeros(draws.shape[:2], bool), to_integers(saved["diverging"])
    require(((at >= 0) & (at < diverging.size)).all(), "divergences")
    diverging.flat[at] = True
    rhat, ess = (to_numbers(saved[key], size)[order] for key in ("rhat", "ess"))
    return PosteriorSample(draws, diverging, rhat, ess)


def _to_draws(
    values: np.ndarray, n_chains: int, space: Space, order: list[int], size: int
) -> np.ndarray:
    require(0 < n_chains * size <= len(values) and len(values) % (n_chains * size) == 0, "draws")
    draws = np.ascontiguousarray(values.reshape(n_chains, -1, size)[..., order])
    require(((draws >= space.lower) & (draws <= space.upper)).all(), "draws")
    return draws


def _from_bootstrap(sample: BootstrapSample) -> Document:
    return {"draws": sample.pooled.ravel().tolist(), "failed": sample.failed}


def _to_bootstrap(
    saved: Document | None, space: Space, order: list[int], size: int
) -> BootstrapSample | None:
    if saved is None:
        return None
    require((failed := typed(saved["failed"], int)) >= 0, "bootstrap")
    return BootstrapSample(_to_draws(to_floats(saved["draws"]), 1, space, order, size)[0], failed)


def _from_priors(priors: Mapping[str, Prior]) -> list[Document]:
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


def _to_priors(saved: Any, space: Space) -> dict[str, Prior]:
    priors = {typed(entry["parameter"], str): _to_prior(entry) for entry in typed(saved, list)}
    require(priors and priors.keys() <= {*space.names, *space.spare}, "priors")
    return {name: prior for name, prior in priors.items() if name not in space.spare}


def _to_prior(saved: Document) -> Prior:
    keys = [typed(key, str) for key in typed(saved["arguments"], list)]
    arguments = dict(zip(keys, to_numbers(saved["values"], len(keys)).tolist(), strict=True))
    return Prior(typed(saved["family"], str), arguments, typed(saved["default"], bool))
