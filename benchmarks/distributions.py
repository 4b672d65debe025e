"""Models with a distribution: speed beside a Gaussian fit, long series, and forecast coverage.

python benchmarks/distributions.py speed | long [PERIODS] | coverage [SERIES]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

DATA = Path(__file__).resolve().parent.parent / "examples" / "data"
COUNTS = ss.LocalLevel() + ss.Poisson()


def seconds(model, y):
    began = time.process_time()
    model.fit(y, progress=False)
    return time.process_time() - began


def speed(repeats=30):
    vans = pd.read_csv(DATA / "van_drivers.csv", index_col="month")
    vans.index = pd.PeriodIndex(vans.index, freq="M")
    signal = ss.LocalLevel() + ss.Seasonal(12, var=0) + ss.Regression(vans[["law"]])
    pairs = (
        (signal + ss.Poisson(), vans.killed),
        (signal + ss.MeasurementNoise(), np.log(vans.killed)),
    )
    times = [[seconds(*pair) for pair in pairs] for _ in range(repeats + 1)][1:]
    poisson, gaussian = 1e3 * np.median(times, axis=0)
    print(f"Poisson {poisson:.1f} ms, Gaussian {gaussian:.1f} ms: {poisson / gaussian:.1f} times")


def long(periods=10**6):
    """The memory is the most that the fit allocates at once."""
    rng = np.random.default_rng(0)
    COUNTS.fit(rng.poisson(5, 50))
    for n in (periods // 100, periods // 10, periods):
        walk = rng.normal(0, 0.01, n).cumsum()
        y = rng.poisson(np.exp(np.abs(walk % 6 - 3))).astype(float)  # reflected, to stay in range
        tracemalloc.start()
        taken = seconds(COUNTS, y)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{n:>9,} periods: {taken:6.2f} s, {1e6 * taken / n:.1f} µs each, {peak:.0f} MB")


def coverage(series=500, periods=100, steps=6):
    """Levels that start at means from 0.5 to 500; every other series is overdispersed."""
    rng, covered = np.random.default_rng(0), []
    for number in range(series):
        model = ss.LocalLevel() + (ss.NegativeBinomial() if number % 2 else ss.Poisson())
        values = 10 ** rng.uniform(-3.5, -1.5), 10 ** rng.uniform(0.3, 1.7)
        params, first = dict(zip(model.parameters, values, strict=False)), rng.uniform(-0.7, 6.2)
        y = model.simulate(periods + steps, params, rng, {"level.value": first})
        lower, upper = model.fit(y[:periods]).forecast(steps).interval(0.9)
        covered.append(y[periods:].between(lower, upper).to_numpy())
    by_step = ", ".join(f"{x:.1%}" for x in np.mean(covered, axis=0))
    print(f"90% intervals on {series} series cover {np.mean(covered):.1%}; by step, {by_step}")


if __name__ == "__main__":
    studies = {"speed": speed, "long": long, "coverage": coverage}
    for name in sys.argv[1:2] or studies:
        studies[name](*map(int, sys.argv[2:]))
