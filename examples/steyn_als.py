"""Steyn's (1989) experiment: how far ALS lies from ML for a local linear trend with noise.

    python examples/steyn_als.py [runs]

Prints his table, for his estimator and the default one, at three lengths of series.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ssdsl as ss

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 40
TRUTH = pd.Series({"noise.var": 1.0, "trend.level_var": 0.1, "trend.slope_var": 0.01})
MODEL = ss.LocalLinearTrend() + ss.MeasurementNoise()


def published(lags: int = 20, window: int = 20) -> ss.ALS:
    return ss.ALS(lags=lags, weights="sample", window=window, nonnegative=False)


def estimates(series: list[pd.Series], method: object) -> pd.DataFrame:
    return pd.DataFrame([MODEL.fit(y, method=method).params[TRUTH.index] for y in series])


def distance(a: pd.DataFrame, b: pd.DataFrame | pd.Series) -> pd.Series:
    """The root mean square difference, by variance."""
    return ((a - b) ** 2).mean() ** 0.5


print(MODEL.autocovariances(), end="\n\n")
rng, rows = np.random.default_rng(1989), {}
figure, panels = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
for n, panel in zip((50, 200, 2000), panels, strict=True):
    series = [MODEL.simulate(n, TRUTH.to_dict(), seed=rng) for _ in range(RUNS)]
    ml = estimates(series, "ml")
    if n == 50:
        table = {
            (f"r = {r}", f"R = {R}"): distance(estimates(series, published(r, R)), ml)
            for r in (3, 5, 10, 15, 20)
            for R in (5, 10, 15, 20)
        }
        print(f"Steyn's Table 1: distance from ML with r lags and a window of R, {RUNS} runs")
        print(pd.DataFrame(table).T.round(3), end="\n\n")
    for label, method in (("as published", published()), ("default", ss.ALS())):
        als = estimates(series, method)
        rows[n, f"{label}, from ML"] = distance(als, ml)
        panel.scatter(ml["trend.slope_var"], als["trend.slope_var"], s=12, label=label)
    rows[n, "ML, from the truth"] = distance(ml, TRUTH)
    panel.axline((0.01, 0.01), slope=1, color="grey", linewidth=0.8)
    panel.set(title=f"n = {n}", xlabel="slope variance by ML")
panels[0].set_ylabel("slope variance by ALS")
panels[0].legend()
print(pd.DataFrame(rows).T.rename_axis(["n", "distance"]).round(4))

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "steyn_als.png", dpi=120)
