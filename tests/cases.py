"""Models and data that between them use every feature of the lowering and the backends."""

import numpy as np
import pandas as pd
import sympy as sp

import ssdsl as ss
from ssdsl import Input, Param
from ssdsl.models.model import bound_to

NOISE = ss.MeasurementNoise()


def frame(rng, n=24, gaps=0.15):
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "x", "u"])
    table["w"] = rng.uniform(0.5, 2, n)
    table[["a", "b"]] = table[["a", "b"]].mask(rng.random((n, 2)) < gaps)
    return table


def one(rng):
    return ss.Data(frame(rng), target="a")


def two(rng):
    return ss.Data(frame(rng), target=["a", "b"])


def panel(rng):
    table = frame(rng, 27, gaps=0.05)
    table["unit"], table["t"] = np.repeat(list("pqr"), [10, 9, 8]), np.r_[0:10, 1:10, 0:4, 5:9]
    return ss.Data(table, target="a", time="t", unit="unit")


def repeated(rng, target="a"):
    table = frame(rng, 30).assign(t=np.r_[0, 1, rng.choice([0, 1, 2, 3, 5, 6, 7, 8], 28)])
    return ss.Data(table, target=target, time="t", repeated=True)


def totals(rng, aggregate="sum"):
    table = frame(rng, gaps=0).assign(span=np.r_[np.full(15, 3), np.ones(9, int)])
    table.loc[(table.index < 15) & (table.index % 3 < 2), "a"] = np.nan
    return ss.Data(table, target="a", span="span", aggregate=aggregate)


def moving_means(rng):
    table = frame(rng)
    table.loc[:1, "a"] = np.nan
    return ss.Data(table, target=["a", "b"], span={"a": 3, "b": 1}, aggregate="mean")


def uneven(rng):
    return pd.Series(rng.normal(size=20), np.cumsum(rng.exponential(size=20)))


def everything_free():
    a, b, q, h, s, k = (Param(name) for name in ("a", "b", "q", "h", "s", "k"))
    x, u = Input("x"), Input("w")
    return ss.StateSpace(
        T=[[a * sp.cos(u), 0.2], [0, b]],
        Z=[[1, k * x]],
        Q=sp.diag(q * u, 0.5),
        H=[[h + u**2]],
        c=[k, a * u],
        d=[b * x],
        S=[[s / 5], [0]],
    )


CASES = {
    "level": (ss.LocalLevel() + NOISE, one),
    "damped": (ss.DampedTrend() + ss.Drift() + ss.Events({"e": [5, 9, 25]}, after=1) + NOISE, one),
    "no noise": (ss.LocalLinearTrend(), one),
    "smooth trend": (ss.SmoothTrend(3) + NOISE, one),
    "headline": (
        ss.LocalLinearTrend() + ss.Seasonal(4) + ss.AR(2) + ss.Regression(["x"]) + NOISE,
        one,
    ),
    "fixed seasonal": (ss.LocalLevel() + ss.Seasonal(3, var=0) + NOISE, one),
    "trig": (ss.Seasonal(4.5) + ss.Cycle() + ss.MeasurementNoise(weights="w"), one),
    "arma": (ss.Intercept() + ss.ARMA(1, 2), one),
    "arima": (ss.ARIMA((1, 1, 1), seasonal=(0, 1, 1, 3)), one),
    "varying": (ss.Regression(["x", "u"], varying=["x"], lags=[0, 1]) + NOISE, one),
    "diffuse ar": (ss.AR(1, initial="diffuse") + NOISE, one),
    "known before": (
        ss.AR(2, initial=ss.Known([Param("m"), 0], sp.diag(Param("v"), 0), at=0)) + NOISE,
        one,
    ),
    "exact start": (ss.AR(1, initial=ss.Known([0], [[0]])) + ss.Intercept(), one),
    "least squares": (ss.Intercept() + ss.Regression(["x"]) + NOISE, one),
    "custom": (everything_free(), one),
    "uneven": (ss.OrnsteinUhlenbeck() + NOISE, uneven),
    "correlated": (
        ss.LocalLevel().on("a", "b", correlated=True) + NOISE.on("a", "b", correlated=True),
        two,
    ),
    "factor": (ss.Factor(ss.LocalLevel(), {"a": 1, "b": None}) + ss.Regression("x") + NOISE, two),
    "panel": (ss.Intercept() + ss.Regression("x") + ss.RandomEffect() + ss.AR(1), panel),
    "panel levels": (ss.LocalLevel() + ss.Regression("x") + ss.RandomEffect("w") + NOISE, panel),
    "shared": (ss.LocalLinearTrend().shared() + ss.RandomEffect() + NOISE, panel),
    "shared and fixed": (ss.Seasonal(3, var=0).shared() + ss.LocalLevel() + NOISE, panel),
    "repeated": (ss.AR(2) + ss.Intercept() + ss.Regression("x") + NOISE, repeated),
    "repeated pairs": (
        ss.LocalLevel() + NOISE.on("a", "b", correlated=True),
        lambda rng: repeated(rng, ["a", "b"]),
    ),
    "totals": (ss.Intercept() + ss.Regression("x") + ss.AR(1) + NOISE, totals),
    "means": (ss.LocalLevel(), lambda rng: totals(rng, "mean")),
    "varma": (ss.VAR(["a", "b"], q=1), two),
    "factors": (ss.Factor(ss.VAR(["f", "g"], 2), {"a": [1, 0], "b": [None, 1]}) + NOISE, two),
    "correlate": ((ss.LocalLevel() + ss.ARMA(1, 1)).correlate() + NOISE, one),
    "moving means": (ss.Factor(ss.AR(1), {"a": 1, "b": None}) + NOISE, moving_means),
}


def random_params(model, rng):
    """Valid values for the parameters of any of the cases."""

    def draw(name):
        if name.endswith("period"):
            return rng.uniform(3, 9)
        if "cov[" in name or "phi" in name or "theta" in name:
            return rng.uniform(-0.25, 0.25)
        return rng.uniform(0.3, 0.8)

    return {name: draw(name) for name in model.parameters}


def drawn(case, seed=0):
    """The model of a case as its data complete it, the data, and parameters."""
    rng = np.random.default_rng(seed)
    model, make = CASES[case]
    data = make(rng)
    model = bound_to(model, data)
    return model, data, random_params(model, rng)
