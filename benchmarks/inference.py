"""How often intervals for derived quantities and effects hold, and what they cost.

    python benchmarks/inference.py [--runs 500]

Every simulated data set counts, also where an estimate is on its bound.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

LEVEL = ss.LocalLevel() + ss.MeasurementNoise()
NILE = Path(__file__).resolve().parent.parent / "examples" / "data" / "nile.csv"


def ratio_coverage(ratio, runs):
    """The shares of 95% intervals that hold the ratio of a level's variance to the noise's."""
    covered = {"profile": 0, "delta": 0}
    for seed in range(runs):
        fit = LEVEL.fit(LEVEL.simulate(100, {"level.var": ratio, "noise.var": 1}, seed))
        for method in covered:
            lower, upper = fit.derive("level.var / noise.var", method).interval()
            covered[method] += lower.item() <= ratio <= upper.item()
    return {method: count / runs for method, count in covered.items()}


def false_alarms(runs):
    """The shares of placebos whose total difference has a 95% interval without zero. Each has a
    slow level and a random walk as its regressor, for 100 periods and then 30 more."""
    model, alarms = LEVEL + ss.Regression("x"), {"fit": 0, "parameters as known": 0}
    for rng in map(np.random.default_rng, range(runs)):
        x = 100 + rng.normal(size=130).cumsum()
        y = 1.2 * x + rng.normal(0, 0.1, 130).cumsum() + rng.normal(size=130)
        rows = pd.DataFrame({"y": y, "x": x})
        fit = model.fit(before := ss.Data(rows[:100], target="y"))
        for name, result in zip(alarms, (fit, model.condition(before, fit.params)), strict=True):
            lower, upper = result.effect(rows[100:]).cumulative.interval()
            alarms[name] += lower.iloc[-1] * upper.iloc[-1] > 0
    return {name: count / runs for name, count in alarms.items()}


def processor_time():
    """The seconds that this process and its finished workers have used."""
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + workers.ru_utime + workers.ru_stime


def costs():
    """Processor times on the Nile, in units of one fit. Each is the median of rounds in which the
    call and 200 fits take turns."""
    flow = pd.read_csv(NILE, index_col="year").flow
    fit = LEVEL.fit(flow)
    calls = {
        "500 bootstrap draws": fit.bootstrap,
        "effect of the last 20 years": lambda: LEVEL.fit(flow[:80]).effect(flow[80:]),
        "profile interval": lambda: fit.derive("level.var / noise.var", "profile").interval(),
    }

    def seconds(call, times=1):
        began = processor_time()
        for _ in range(times):
            call()
        return (processor_time() - began) / times

    return {
        name: np.median([seconds(call) / seconds(lambda: LEVEL.fit(flow), 200) for _ in range(9)])
        for name, call in calls.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    warnings.filterwarnings("ignore", "The profile likelihood")
    for name, ratio in costs().items():
        print(f"{name}: {ratio:.0f} fits")
    for ratio in (0.01, 0.1, 1) if runs else ():
        print(f"Coverage of a ratio of {ratio}:", ratio_coverage(ratio, runs))
    if runs:
        print("False alarms:", false_alarms(runs))
