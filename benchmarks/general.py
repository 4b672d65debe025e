"""Times the work that is not one complete series with constant matrices, and prints a table.

    python benchmarks/general.py [WORKLOAD ...]

Each workload is a model that draws the data, our job, and the same job in the fastest peer.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
import rustima.model
import ssfortran as sf
import statsmodels.api as sm

import ssdsl as ss

DATA_SETS, SECONDS = 15, 2.0  # a library stops at whichever comes first
NOISE = ss.MeasurementNoise()


def drawn(model, values, n, missing=0.0):
    """A function from a seed to data."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        y = model.simulate(n, dict(zip(model.parameters, values, strict=True)), seed=rng)
        return y.mask(rng.random(y.shape) < missing)

    return draw


def structural(*parts):
    return lambda y: sf.StructuralModel(y.to_numpy(), list(parts)).fit(compute_cov=False)


def monthly():
    return ss.LocalLinearTrend() + ss.Seasonal(12) + NOISE


def whole_job():
    def job(y):
        fit = monthly().fit(y)
        return fit.std_errors, fit.components(), fit.forecast(12).interval()

    def peer(y):
        fit = sf.StructuralModel(y.to_numpy(), [sf.Trend(), sf.Seasonal(12), sf.Irregular()]).fit()
        return fit.components(), fit.get_forecast(12)

    return drawn(monthly(), [0.1, 1e-4, 0.01, 1], 144), job, peer


def varying_coefficients():
    X = np.random.default_rng(0).normal(size=(300, 3))

    def model():
        return ss.LocalLevel() + ss.Regression(X, varying=True) + NOISE

    peer = structural(sf.Level(), sf.Regression(X, random_walk=True), sf.Irregular())
    return drawn(model(), [0.1, 0.01, 0.01, 0.01, 1], 300), lambda y: model().fit(y), peer


def trend_and_cycle():
    def model():
        return ss.LocalLinearTrend() + ss.Cycle() + NOISE

    peer = structural(sf.Trend(), sf.Cycle(), sf.Irregular())
    return drawn(model(), [0, 4e-4, 16, 0.9, 2, 1], 240), lambda y: model().fit(y), peer


def two_seasons_in_days():
    def model():
        seasons = ss.Seasonal(7, form="trig") + ss.Seasonal(365.25, harmonics=6)
        return ss.LocalLevel() + seasons + NOISE

    def peer(y):
        seasons = [{"period": 7}, {"period": 365.25, "harmonics": 6}]
        own = sm.tsa.UnobservedComponents(y, "llevel", freq_seasonal=seasons)
        return own.fit(disp=0, cov_type="none")

    return drawn(model(), [0.01, 4e-4, 0, 1], 1095), lambda y: model().fit(y), peer


def correlated_levels():
    def model():
        return (ss.LocalLevel() + NOISE).on("a", "b", "c", correlated=True)

    names = model().parameters
    values = [(0.2 if "level" in x else 1) * (0.5 if "cov" in x else 1) for x in names]
    peer = structural(sf.Level("full"), sf.Irregular("full"))
    return drawn(model(), values, 200), lambda y: model().fit(y), peer


def var_with_gaps():
    def peer(y):
        return sm.tsa.VARMAX(y, order=(2, 0), trend="n").fit(disp=0, cov_type="none", maxiter=500)

    own = ss.AR(2, phi=[0.5, -0.2], var=1).on("a", "b", "c") + ss.Factor(
        ss.AR(1, phi=[0.5], var=1, name="common"), {"a": 1, "b": 1, "c": 1}
    )
    return drawn(own, [], 200, missing=0.05), lambda y: ss.VAR(list(y), 2).fit(y), peer


def one_factor():
    names = [f"y{i}" for i in range(20)]
    loadings = dict(zip(names, np.linspace(1, 1.5, 20), strict=True))
    truth = ss.Factor(ss.AR(1, phi=[0.7], var=1), loadings) + ss.MeasurementNoise(1)

    def job(y):
        return (ss.Factor(ss.AR(1), dict.fromkeys(names) | {"y0": 1}) + NOISE).fit(y)

    def peer(y):
        return sm.tsa.DynamicFactorMQ(y, idiosyncratic_ar1=False, standardize=False).fit()

    return drawn(truth, [], 300, missing=0.1), job, peer


def growth_panel():
    rows = pd.DataFrame(itertools.product(range(300), range(10)), columns=["unit", "t"])
    rows["age"] = rows.t / 1

    def draw(seed):
        start, slope, noise = np.random.default_rng(seed).normal(size=(3, len(rows)))
        return rows.assign(y=start[rows.unit] + (1 + slope[rows.unit] / 3) * rows.age + noise)

    def job(table):
        fixed, random = ss.Intercept() + ss.Regression("age"), ss.RandomEffect("age")
        model = fixed + ss.RandomEffect() + random + NOISE
        return model.fit(ss.Data(table, "y", "t", "unit"))

    def peer(table):
        parts = {"re_formula": "1", "vc_formula": {"age": "0 + age"}}
        return sm.MixedLM.from_formula("y ~ age", table, groups="unit", **parts).fit()

    return draw, job, peer


def two_regimes():
    def draw(seed):
        rng = np.random.default_rng(seed)
        is_wild = rng.binomial(1, 0.05, 400).cumsum() % 2 == 1
        return np.where(is_wild, rng.normal(3, 2, 400), rng.normal(0, 1, 400))

    def job(y):
        mean, wild_mean, var, wild_var = map(ss.Param, ["mean", "wild_mean", "var", "wild_var"])
        stays = [ss.Param(name, lower=0, upper=1) for name in ("calm", "wild")]
        regimes = {"calm": {}, "wild": {"mean": wild_mean, "var": wild_var}}
        chain = [[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]]
        return ss.Switching(ss.StateSpace(d=[mean], H=[[var]]), regimes, chain).fit(y)

    def peer(y):
        return sm.tsa.MarkovRegression(y, 2, switching_variance=True).fit(cov_type="none")

    return draw, job, peer


def new_model_each_time():
    def with_each_order(fit):
        orders = itertools.product(range(4), [1], range(4))
        return lambda y: fit(y.to_numpy(), next(orders), (0, 1, 1, 12))

    def job(y, order, seasonal):
        return ss.ARIMA(order, seasonal).fit(y)

    def peer(y, order, seasonal):
        return rustima.model.SARIMAXModel(y, order=order, seasonal_order=seasonal).fit()

    return drawn(monthly(), [0.1, 1e-4, 0.01, 1], 144), with_each_order(job), with_each_order(peer)


WORKLOADS = [
    *(whole_job, varying_coefficients, trend_and_cycle, two_seasons_in_days, correlated_levels),
    *(var_with_gaps, one_factor, growth_panel, two_regimes, new_model_each_time),
]


def milliseconds(job, data_sets):
    """The median CPU time, after one run that is not counted."""
    job(data_sets[0])
    times = []
    for data in itertools.takewhile(lambda _: sum(times) < SECONDS, data_sets[1:]):
        began = time.process_time()
        job(data)
        times.append(time.process_time() - began)
    return 1000 * statistics.median(times)


def main(names):
    warnings.simplefilter("ignore")
    print("| Workload | ssdsl | Peer | Ratio |\n| --- | ---: | ---: | ---: |")
    ratios = []
    for workload in (x for x in WORKLOADS if not names or x.__name__ in names):
        draw, job, peer = workload()
        data_sets = [draw(seed) for seed in range(DATA_SETS + 1)]
        ours, theirs = milliseconds(job, data_sets), milliseconds(peer, data_sets)
        ratios.append(theirs / ours)
        label = workload.__name__.replace("_", " ")
        print(f"| {label} | {ours:.1f} | {theirs:.0f} | {ratios[-1]:.1f} |", flush=True)
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.0f}")


if __name__ == "__main__":
    main(sys.argv[1:])
