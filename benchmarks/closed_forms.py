"""The accuracy and the speed of closed forms: python benchmarks/closed_forms.py [SUMS]"""

import sys
import time
from pathlib import Path

import numpy as np
import sympy as sp

import ssdsl as ss

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.symbolic import sums

LAGS = [0, 1, 5, 13, 48]


def speed():
    for period in (4, 52):
        model = ss.LocalLinearTrend() + ss.Seasonal(period) + ss.AR(2)
        model += ss.Regression("x") + ss.MeasurementNoise()
        for call in (model.describe, model.autocovariances):
            began = time.process_time()
            repr(call()), call()._repr_latex_()
            print(f"Period {period}, {call.__name__}: {time.process_time() - began:.2f} s")


def accuracy(count):
    k, errors = sp.Symbol("k", integer=True, nonnegative=True), []
    for seed in range(count):
        model, params, processes = sums.random_sum(seed)
        moments, exact = model.autocovariances(), sums.autocovariances(processes, LAGS[-1])[LAGS]
        values = {model.symbols[name]: x for name, x in params.items()}
        any_lag = moments[k].subs(values)
        found = [
            moments.at(params, LAGS[-1])[LAGS],
            [moments[lag].subs(values) for lag in LAGS],
            [any_lag.subs(k, lag) for lag in LAGS],
        ]
        errors.append(np.abs(np.array(found, float) - exact).max(axis=1) / exact[0])
    for name, error in zip(
        ("at", "moments[lag]", "moments[k]"), np.max(errors, axis=0), strict=True
    ):
        print(f"Largest error of {name} in {count} sums: {error:.1e} of the variance")


if __name__ == "__main__":
    speed()
    accuracy(int(sys.argv[1]) if sys.argv[1:] else 200)
