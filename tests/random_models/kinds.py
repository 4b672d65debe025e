"""The components that are drawn, each with its matrices written out again from the textbook.

A new component joins the test by a function here, and its name in `KINDS`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

import ssdsl as ss


@dataclass
class Kind:
    """One series' copy of a component."""

    component: ss.Component
    start: str  # "diffuse", "stationary", "drawn", or "noise" for what has no states
    T: Callable  # of the values of the `shapes`
    z: list
    shocks: Callable  # of the same: for each variance's name, its shocks' effects on the states
    shapes: dict = field(default_factory=dict)  # the range of each other parameter
    state: str = "value"  # the first
    column: str | None = None  # the input that multiplies its effect
    weights: str | None = None  # the input that divides its variance
    is_common: bool = False  # to the units of a panel
    can_share: bool = True


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def first(size):
    return np.eye(size)[:, :1]


def level(rng):
    return Kind(ss.LocalLevel(), "diffuse", lambda _: np.eye(1), [1], lambda _: {"var": first(1)})


def trend(rng):
    T, shocks = np.triu(np.ones((2, 2))), {"level_var": first(2), "slope_var": first(2)[::-1]}
    return Kind(
        ss.LocalLinearTrend(), "diffuse", lambda _: T, [1, 0], lambda _: shocks, state="level"
    )


def intercept(rng):
    parts = ss.Intercept(), "diffuse", lambda _: np.eye(1), [1], lambda _: {}
    return Kind(*parts, state=None, is_common=True, can_share=False)


def dummy_season(rng):
    size = int(rng.integers(1, 4))
    T = np.vstack([-np.ones(size), np.eye(size - 1, size)])
    z = np.eye(size)[0]
    return Kind(ss.Seasonal(size + 1), "diffuse", lambda _: T, z, lambda _: {"var": first(size)})


def trig_season(rng):
    period, count = float(rng.choice([4.5, 5, 6.25])), int(rng.integers(1, 3))
    T = block_diag(*(rotation(2 * np.pi * k / period) for k in range(1, count + 1)))
    component, shocks = ss.Seasonal(period, harmonics=count), {"var": np.eye(2 * count)}
    return Kind(component, "diffuse", lambda _: T, [1, 0] * count, lambda _: shocks)


def cycle(rng):
    def T(values):
        return values["damping"] * rotation(2 * np.pi / values["period"])

    shapes = {"period": (3, 12), "damping": (0.3, 0.95)}
    return Kind(ss.Cycle(), "stationary", T, [1, 0], lambda _: {"var": np.eye(2)}, shapes)


def autoregression(rng):
    order = int(rng.integers(0, 3))
    shapes, size = dict([("phi1", (-0.6, 0.6)), ("phi2", (-0.9, 0.35))][:order]), max(order, 1)

    def T(values):
        return np.vstack([[values[name] for name in shapes] or [0], np.eye(size - 1, size)])

    z = np.eye(size)[0]
    return Kind(ss.AR(order), "stationary", T, z, lambda _: {"var": first(size)}, shapes)


def arma(rng):
    return Kind(
        ss.ARMA(1, 1),
        "stationary",
        lambda values: np.array([[values["phi1"], 1], [0, 0]]),
        [1, 0],
        lambda values: {"var": np.array([[1], [values["theta1"]]])},
        {"phi1": (-0.9, 0.9), "theta1": (-0.9, 0.9)},
    )


def regression(rng):
    varying = bool(rng.integers(2))
    shocks = {"x_var": first(1)} if varying else {}
    parts = (
        ss.Regression("x", varying=varying),
        "diffuse",
        lambda _: np.eye(1),
        [1],
        lambda _: shocks,
    )
    return Kind(*parts, state=None, column="x", is_common=not varying, can_share=varying)


def random_effect(rng):
    column = [None, "x"][rng.integers(2)]
    parts = ss.RandomEffect(column), "drawn", lambda _: np.eye(1), [1], lambda _: {"var": first(1)}
    return Kind(*parts, column=column, can_share=False)


def noise(rng):
    weights = [None, None, "w"][rng.integers(3)]
    parts = "noise", lambda _: np.zeros((1, 1)), [1], lambda _: {"var": first(1)}
    return Kind(
        ss.MeasurementNoise(weights=weights), *parts, state=None, weights=weights, can_share=False
    )


# A model takes at most one of each group, with the chance that stands before it.
KINDS = [
    (0.75, [level, trend, intercept]),
    (0.35, [dummy_season, trig_season]),
    (0.5, [autoregression, arma, cycle]),
    (0.35, [regression]),
    (0.2, [random_effect]),
    (0.85, [noise]),
]
