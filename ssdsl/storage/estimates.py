"""What every kind of result has: parameters, data, and after a fit what the method found."""

from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import Needs, Observations
from ssdsl.methods.method import Optimum, Overidentification
from ssdsl.storage.checks import finite, from_numbers, require, to_numbers, without_empty
from ssdsl.storage.observations import from_observations, to_observations
from ssdsl.storage.plain import typed
from ssdsl.symbolic.space import Space


def from_params(params: pd.Series) -> list[list[Any]]:
    return [[name, float(value)] for name, value in params.items()]


def to_params(saved: Any, space: Space) -> np.ndarray:
    values = {typed(name, str): finite(value) for name, value in typed(saved, list)}
    require(len(values) == len(saved), "parameters")
    return space.vector(values)


def from_data(data: Observations) -> dict[str, Any]:
    """The data, without what the model says of them."""
    return {key: value for key, value in from_observations(data).items() if key != "needs"}


def to_data(saved: Any, needs: Needs) -> Observations:
    data = to_observations(saved, needs)
    fits = data.series == needs.series if needs.series else len(data.series) == 1
    require(fits and data.earlier is None, "series")
    require(
        all(r.level is None or r.column in needs.levels for r in needs.inputs.values()), "levels"
    )
    return data


def from_optimum(optimum: Optimum, method: str) -> dict[str, Any]:
    test = optimum.overidentification
    found = {
        "history": from_numbers(optimum.history),
        "cov": None if optimum.cov is None else from_numbers(optimum.cov),
        "overidentification": test and dict(zip(_TEST, from_numbers(test), strict=True)),
        "notes": list(optimum.notes),
    }
    return {"method": method, "converged": bool(optimum.converged)} | without_empty(found)


_TEST = ("statistic", "df", "p_value")


def to_optimum(document: Any, space: Space, theta: np.ndarray) -> tuple[Optimum, str]:
    """What the method found, and its name."""
    saved, size = typed(document["estimation"], dict), len(theta)
    cov, test = None, None
    if "cov" in saved:  # in the order of the file's parameters, which need not be the model's
        names = [name for name, _ in document["params"]]
        order = [names.index(name) for name in space.names]
        cov = to_numbers(saved["cov"], size**2).reshape(size, size)[np.ix_(order, order)]
    if "overidentification" in saved:
        statistic, df, p_value = to_numbers([saved["overidentification"][key] for key in _TEST])
        test = Overidentification(float(statistic), int(df), float(p_value))
    optimum = Optimum(
        theta,
        converged=typed(saved["converged"], bool),
        history=to_numbers(saved.get("history", [])),
        loglike=float(finite(document["loglike"])),
        cov=cov,
        overidentification=test,
        notes=tuple(typed(note, str) for note in typed(saved.get("notes", []), list)),
    )
    return optimum, typed(saved["method"], str)
