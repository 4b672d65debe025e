"""The shared cases, and more in which features meet, each with its oracle."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import sympy as sp

import ssdsl as ss
from ssdsl import Input, Param
from ssdsl.models.model import bound_to
from tests import cases
from tests.cases import NOISE
from tests.results.oracle import Oracle, Table

LEVEL, OU, X = ss.LocalLevel(), ss.OrnsteinUhlenbeck(), ss.Regression("x")
PAIRED = NOISE.on("a", "b", correlated=True)


def table_of(data):
    if isinstance(data, pd.Series):
        return Table(pd.DataFrame({"t": data.index, "a": data.to_numpy()}))
    frame = data.frame if data.time else data.frame.assign(t=data.frame.index)
    target = (data.target,) if isinstance(data.target, str) else tuple(data.target)
    return Table(frame, target, data.unit, data.repeated, data.span, data.aggregate)


def units(*times, target=("a",), gaps=0.1, **roles):
    """A panel whose units have these times."""

    def make(rng):
        frame = cases.frame(rng, sum(map(len, times)), gaps)
        frame["unit"] = np.repeat(list("pqrs")[: len(times)], list(map(len, times)))
        frame["t"] = np.concatenate(times)
        frame["season"] = 1 + frame["t"] % 3 / 2
        if (span := roles.get("span")) is not None:
            place = frame.groupby("unit").cumcount()
            frame.loc[(place < span - 1) | (place % 3 == 0), list(target)] = np.nan
        shuffled = frame.sample(frac=1, random_state=rng).set_axis(100 - 2 * np.arange(len(frame)))
        return Table(shuffled, target, "unit" if len(times) > 1 else None, **roles)

    return make


def lacking(make, *columns):
    """The data without these inputs wherever the target is missing."""

    def made(rng):
        table = make(rng)
        table = table if isinstance(table, Table) else table_of(table)
        frame = table.frame.copy()
        frame.loc[frame["a"].isna(), list(columns)] = np.nan
        return replace(table, frame=frame)

    return made


def innovations_form(**options):
    q, h = Param("q"), Param("h")
    return ss.StateSpace(
        T=[[Param("phi") + 0.6]], Z=[[1]], Q=[[q]], H=[[h]], S=[[0.2]], c=[0.3], **options
    )


RAGGED = (range(8), range(2, 9), [1, 2, 5, 6])
CROWDED = ([0, 0, 1, 2, 2, 2, 4, 5, 5], [1, 1, 2, 3, 3, 4, 5, 6, 6, 7])
UNEVEN = ([0.0, 0.7, 1.1, 2.9, 3.35, 5.2], [0.7, 0.93, 2.9, 4.41, 6.17], [1.87, 2.2, 4.9, 5.2])
SEASON = Input("season")
DRIVEN = ss.StateSpace(T=[[SEASON / 3]], Z=[[1]], Q=[[Param("q") * SEASON]], c=[SEASON])

MORE = {
    "no states": (NOISE, cases.one),
    "no states, pairs": (PAIRED, cases.two),
    "no parameters": (ss.LocalLevel(0.5) + ss.MeasurementNoise(2), cases.one),
    "two noises": (LEVEL + NOISE + ss.MeasurementNoise(weights="w"), cases.one),
    "own noise": (
        ss.StateSpace(T=[[0.7]], Z=[[1]], Q=[[Param("q")]], H=[[Param("h")]], d=[2])
        + LEVEL
        + NOISE,
        cases.one,
    ),
    "S, stationary": (innovations_form() + ss.Intercept(), cases.one),
    "S, before": (innovations_form(initial=ss.Known([1], [[2]], at=0)), cases.one),
    "S, known": (innovations_form(initial=ss.Known([1], [[2]])), cases.one),
    "S, diffuse": (innovations_form(initial="diffuse"), cases.panel),
    "inputs in a panel": (cases.everything_free(), units(range(8), range(2, 9))),
    "absent inputs": (
        LEVEL + X + ss.MeasurementNoise(weights="w"),
        lacking(units(range(20), gaps=0.3), "x", "w"),
    ),
    "absent inputs, spans": (
        LEVEL + X + ss.MeasurementNoise(weights="w"),
        lacking(units(range(20), gaps=0.3, span=1), "x", "w"),
    ),
    "weighted totals": (LEVEL + ss.MeasurementNoise(weights="w"), cases.totals),
    "overlapping": (ss.LocalLinearTrend() + X + NOISE, units(range(18), span=3)),
    "panel spans": (LEVEL + X + NOISE, units(range(9), range(3, 12), span=2, gaps=0)),
    "shared spans": (
        LEVEL.shared() + X + ss.AR(1) + NOISE,
        units(range(9), range(3, 12), span=2, gaps=0, aggregate="mean"),
    ),
    "shared repeated": (
        LEVEL.shared() + ss.RandomEffect() + X + NOISE,
        units(*CROWDED, repeated=True),
    ),
    "shared repeated pairs": (
        ss.AR(1).shared() + LEVEL + PAIRED,
        units(*CROWDED, repeated=True, target=("a", "b")),
    ),
    "shared noise": (NOISE.shared() + ss.Intercept() + ss.AR(1), units(*RAGGED)),
    "period noise": (NOISE.shared() + LEVEL + NOISE, units(CROWDED[1], repeated=True)),
    "shared inputs": (DRIVEN.shared() + NOISE, units(range(8), range(2, 9))),
    "shared slope": (
        ss.Regression("x", varying=True).shared() + ss.Intercept() + NOISE,
        units(*RAGGED),
    ),
    "shared, with a hole": (ss.AR(2).shared() + LEVEL + NOISE, units(range(4), range(6, 11))),
    "unit slopes": (ss.Regression(["x", "u"], varying=["x"]) + NOISE, units(*RAGGED)),
    "panel pairs": (LEVEL + X + PAIRED, units(*RAGGED, target=("a", "b"))),
    "uneven panel": (OU + ss.Intercept() + NOISE, units(*UNEVEN)),
    "uneven shared": (OU.shared() + OU + NOISE, units(*UNEVEN)),
    "uneven repeated": (OU + NOISE, units(UNEVEN[0] + UNEVEN[1], repeated=True)),
    "short units": (ss.LocalLinearTrend() + X + NOISE, units(range(9), [3], [5, 6], gaps=0)),
    "late regressor": (
        LEVEL + ss.StateSpace(T=[[1]], Z=[[sp.Max(Input("season") - 1.5, 0)]]) + NOISE,
        units(range(12)),
    ),
    "crowds": (
        LEVEL + X + NOISE,
        units(np.repeat([0, 1, 3, 4], [30, 2, 28, 25]), repeated=True),
    ),
}
NAMES = [*cases.CASES, *MORE]


@functools.cache
def situation(name):
    """The model, the table, and parameters."""
    rng = np.random.default_rng(0)
    model, make = (cases.CASES | MORE)[name]
    table = make(rng)
    table = table if isinstance(table, Table) else table_of(table)
    model = bound_to(model, table.data())
    return model, table, cases.random_params(model, rng)


@functools.cache
def oracle_of(name):
    return Oracle(*situation(name))


@functools.cache
def result_of(name, backend="kalman"):
    model, table, params = situation(name)
    return model.condition(table.data(), params, backend)


def assert_close(found, expected, tolerance=1e-7):
    """An Estimate against a mean and a variance, or an array against an array."""
    if isinstance(found, ss.Estimate):
        found = [found.mean, found.var]
    found, expected = np.array(found, float), np.array(expected, float)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, tolerance, tolerance)
