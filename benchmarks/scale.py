"""Large problems, each in a process of its own so that its memory can be read.

python benchmarks/scale.py [STUDY ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import ssdsl as ss

NOISE = ss.MeasurementNoise()
MONTHLY = ss.LocalLinearTrend() + ss.Seasonal(12) + NOISE
RNG = np.random.default_rng(0)


def timed(function):
    began = time.perf_counter()
    value = function()
    return time.perf_counter() - began, value


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"


def monthly_series(n, count):
    level = (RNG.normal(0, 0.3, (n, count)) + RNG.normal(0, 0.01, (n, count)).cumsum(0)).cumsum(0)
    season = RNG.normal(0, 0.05, (n // 12 + 1, 12, count)).cumsum(0) + RNG.normal(size=(12, count))
    return level + season.reshape(-1, count)[:n] + RNG.normal(size=(n, count))


def load_kernels():
    (ss.LocalLevel() + ss.Regression(RNG.normal(size=40), True) + NOISE).fit(RNG.normal(size=40))
    MONTHLY.fit(monthly_series(120, 1))


def first_fit():
    script = (
        "import numpy as np, ssdsl as ss; y = np.random.default_rng(0).normal(size=144).cumsum();"
        "y[{}] = np.nan; model = ss.LocalLinearTrend() + ss.Seasonal(12) + ss.MeasurementNoise();"
        "fit = model.fit(y); str(fit.summary()); fit.forecast(12).interval()"
    )
    for label, gaps in (("complete data", ":0"), ("many gaps", "3::5")):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (in_a_process(cache, "-c", script.format(gaps)) for _ in range(2))
        print(f"import, fit, summary and forecast, {label}: {first:.1f} s, then {later:.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        print(f"compiling every kernel: {in_a_process(cache, '-m', 'ssdsl', 'compile'):.0f} s")


def in_a_process(cache, *arguments):
    command, environment = [sys.executable, *arguments], os.environ | {"NUMBA_CACHE_DIR": cache}
    return timed(lambda: subprocess.run(command, env=environment, check=True))[0]


def batch():
    import ssfortran

    months = pd.period_range("2000-01", periods=120, freq="M")
    frame = pd.DataFrame(100 + monthly_series(120, 2000), months)
    for name, model in (("a sum", MONTHLY), ("Auto", ss.Auto())):
        ss.fit_many(model, frame.iloc[:, :20])
        runs = [timed(partial(ss.fit_many, model, frame, workers))[0] for workers in (1, 2) * 3]
        one, two = np.median(runs[::2]), np.median(runs[1::2])
        print(f"2,000 series, {name}: {one:.2f} s on one core, {two:.2f} on two ({one / two:.2f})")

    def by_ssfortran():
        parts = ssfortran.Irregular, ssfortran.Trend, lambda: ssfortran.Seasonal(12)
        columns = (frame[k].to_numpy() for k in range(200))
        models = [ssfortran.StructuralModel(y, [part() for part in parts]) for y in columns]
        return ssfortran.fit_many(models, compute_cov=False)

    peer = 10 * timed(by_ssfortran)[0]
    tracemalloc.start()
    fits = ss.fit_many(MONTHLY, frame, workers=1)
    held = tracemalloc.get_traced_memory()[0] / len(fits)
    print(f"ssfortran, from 200 of them: {peer:.0f} s. A fit of ours holds {held:.0f} bytes")


def length():
    load_kernels()
    model = ss.LocalLevel() + NOISE
    for n in (10**5, 10**6, 10**7):
        y = RNG.normal(0, 0.3, n).cumsum() + RNG.normal(size=n)
        print(f"level, n = {n:,}: {timed(lambda y=y: model.fit(y))[0]:.2f} s, {peak()}")


def sales():
    load_kernels()
    n, names = 10**6, [f"x{k}" for k in range(10)]
    frame = pd.DataFrame(RNG.normal(size=(n, 10)), columns=names).assign(t=RNG.integers(0, 200, n))
    index = ss.AR(2, [1.2, -0.3], 0.01).simulate(200, {}, seed=RNG).to_numpy()
    frame["y"] = index[frame.t] + frame.x0 + RNG.normal(size=n)
    model = ss.AR(2) + ss.Intercept() + ss.Regression(names) + NOISE
    seconds, _ = timed(lambda: model.fit(ss.Data(frame, target="y", time="t", repeated=True)))
    print(f"10⁶ sales: {seconds:.1f} s, {peak()}")


def factor():
    from statsmodels.tsa.api import DynamicFactorMQ

    load_kernels()
    MONTHLY.fit(monthly_series(40, 1), "em")
    names = [f"s{k}" for k in range(50)]
    common = ss.AR(1, [0.7], 1).simulate(500, {}, seed=RNG).to_numpy()
    y = np.outer(common, RNG.normal(1, 0.5, 50)) + RNG.normal(0, RNG.uniform(0.5, 2, 50), (500, 50))
    frame = pd.DataFrame(y, columns=names).mask(RNG.random(y.shape) < 0.1)
    model = ss.Factor(ss.AR(1), dict.fromkeys(names) | {"s0": 1}) + NOISE

    def peer():
        return DynamicFactorMQ(frame, idiosyncratic_ar1=False, standardize=False)

    theirs, found = min((timed(lambda: peer().fit(disp=0)) for _ in range(3)), key=lambda x: x[0])
    # Its own figure also estimates the first state, so its estimates get our stationary start.
    print(f"DynamicFactorMQ: {theirs:.2f} s, {peer().loglike(found.params):.3f}")
    for method in ("ml", "em"):
        (first, _), (again, fit) = (timed(lambda m=method: model.fit(frame, m)) for _ in range(2))
        print(f"{method}: {first:.2f} s, then {again:.2f} s, {fit.loglike:.3f}")


STUDIES = {study.__name__: study for study in (first_fit, batch, length, sales, factor)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 2:
        STUDIES[sys.argv[1]]()
    else:
        for name in sys.argv[1:] or STUDIES:
            subprocess.run([sys.executable, __file__, name], check=True)
