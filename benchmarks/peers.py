"""Times whole fits beside statsmodels, ssfortran and rustima, and prints a Markdown table.

    python benchmarks/peers.py [WORKLOAD ...]

Every library builds its model and fits it, without standard errors, to the same fresh series.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import rustima.model
import ssfortran
import statsmodels.tsa.api as tsa

import ssdsl as ss

SERIES, SECONDS = 21, 3.0  # a library stops at whichever comes first
REGRESSORS = np.random.default_rng(0).normal(size=(200, 2))


@dataclass
class Workload:
    build: Callable
    truth: list
    n: int
    peers: dict  # from a name to a function of the series
    missing: float = 0.0
    initial: dict = field(default_factory=dict)

    def series(self, seed):
        model, rng = self.build(), np.random.default_rng(seed)
        params = dict(zip(model.parameters, self.truth, strict=True))
        y = model.simulate(self.n, params, seed=rng, initial=self.initial).to_numpy()
        return np.where(rng.random(self.n) < self.missing, np.nan, y)


def structural(n, period=None, missing=0.0, headline=False):
    def build():
        if not period:
            return ss.LocalLevel() + ss.MeasurementNoise()
        extra = [ss.AR(2), ss.Regression(REGRESSORS)] if headline else []
        return sum([ss.LocalLinearTrend(), ss.Seasonal(period), *extra, ss.MeasurementNoise()])

    def by_ssfortran(y):
        parts = [ssfortran.Trend(), ssfortran.Seasonal(period)] if period else [ssfortran.Level()]
        parts += [ssfortran.ARIMA((2, 0, 0)), ssfortran.Regression(REGRESSORS)] if headline else []
        ssfortran.StructuralModel(y, [ssfortran.Irregular(), *parts]).fit(compute_cov=False)

    def by_statsmodels(y):
        extra = {"autoregressive": 2, "exog": REGRESSORS, "mle_regression": False}
        tsa.UnobservedComponents(
            y,
            "lltrend" if period else "llevel",
            seasonal=period,
            use_exact_diffuse=True,
            **(extra if headline else {}),
        ).fit(disp=0, cov_type="none", maxiter=500)

    truth = [0.1, 1e-4, 0.01, *[1, -0.5, 1] * headline, 1] if period else [0.1, 1]
    peers = {"statsmodels": by_statsmodels, "ssfortran": by_ssfortran}
    return Workload(build, truth, n, peers, missing, {"seasonal.value": 3} if period else {})


def arima(n, order, seasonal, truth):
    orders = {"order": order, "seasonal_order": seasonal}
    peers = {
        "statsmodels": lambda y: tsa.SARIMAX(y, **orders).fit(disp=0, cov_type="none"),
        "ssfortran": lambda y: ssfortran.StructuralModel(y, [ssfortran.ARIMA(order, seasonal)]).fit(
            compute_cov=False
        ),
        "rustima": lambda y: rustima.model.SARIMAXModel(y, **orders).fit(),
    }
    return Workload(lambda: ss.ARIMA(order, seasonal), truth, n, peers)


WORKLOADS = {
    "level-100": structural(100),
    "level-100000": structural(100_000),
    "quarterly-200": structural(200, 4),
    "monthly-144": structural(144, 12),
    "monthly-5000": structural(5000, 12),
    "weekly-520": structural(520, 52),
    "monthly-480-gaps": structural(480, 12, missing=0.1),
    "headline-200": structural(200, 4, headline=True),
    "airline-144": arima(144, (0, 1, 1), (0, 1, 1, 12), [-0.4, -0.55, 1]),
    "arma-500": arima(500, (2, 0, 1), (0, 0, 0, 0), [1, -0.5, 0.4, 1]),
}
LIBRARIES = ["ssdsl", "statsmodels", "ssfortran", "rustima"]


def milliseconds(fit, series):
    """The median time of a fit, after one on a short stretch that is not counted."""
    fit(series[0][:200])
    times = []
    while len(times) < len(series) - 1 and sum(times) < SECONDS:
        began = time.perf_counter()
        fit(series[len(times) + 1])
        times.append(time.perf_counter() - began)
    return 1000 * statistics.median(times)


def timings(workload):
    series = [workload.series(seed) for seed in range(SERIES)]
    fits = {"ssdsl": lambda y: workload.build().fit(y).loglike} | workload.peers
    return {library: milliseconds(fit, series) for library, fit in fits.items()}


def main(names):
    warnings.simplefilter("ignore")
    print(f"| Workload | {' | '.join(LIBRARIES)} | Ratio |\n| --- |{' ---: |' * 5}")
    ratios = []
    for name in names:
        found = timings(WORKLOADS[name])
        ratios.append(min(found[peer] for peer in WORKLOADS[name].peers) / found["ssdsl"])
        cells = [f"{float(f'{found[x]:.3g}'):g}" if x in found else "" for x in LIBRARIES]
        print(f"| {name} | {' | '.join(cells)} | {ratios[-1]:.0f} |", flush=True)
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.0f}")


if __name__ == "__main__":
    main(sys.argv[1:] or WORKLOADS)
