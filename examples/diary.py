"""Stress and sleep in simulated diaries, with entries at uneven times.

A lagged effect depends on the time between measurements. A model in continuous time gives it for
every interval from one fit.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from matplotlib.figure import Figure
from scipy.linalg import expm

import ssdsl as ss

HERE = Path(__file__).resolve().parent
NAMES, PEOPLE, ENTRIES = ["stress", "sleep"], 60, 50
DRIFT = np.array([[-0.5, -0.15], [-0.45, -0.9]])

days = np.random.default_rng(0).exponential(size=(PEOPLE, ENTRIES)).cumsum(axis=1)
rows = pd.DataFrame({"person": np.repeat(range(PEOPLE), ENTRIES), "day": days.ravel()})
empty = ss.Data(rows.assign(stress=0.0, sleep=0.0), time="day", unit="person")
truth = ss.ContinuousVAR(NAMES, DRIFT, [[1, -0.2], [-0.2, 1]]) + ss.MeasurementNoise(0.2)
diaries = ss.Data(truth.simulate(empty, {}, seed=1).reset_index(), time="day", unit="person")

model = ss.ContinuousVAR(NAMES) + ss.MeasurementNoise()
fit = model.fit(diaries)
print(fit.summary(), end="\n\n")
one_way = model.restrict({"continuous.drift[stress,sleep]": 0}).fit(diaries)
print("Sleep has no effect on stress:", fit.lr_test(one_way))

A = sp.Matrix(2, 2, [model.symbols[f"continuous.drift[{a},{b}]"] for a in NAMES for b in NAMES])
gaps = np.linspace(0.05, 8, 40)
steps = [ss.expm(A * gap) for gap in gaps]
figure = Figure(figsize=(8.5, 5.5), layout="constrained")
for (i, j), ax in np.ndenumerate(figure.subplots(2, 2, sharex=True)):
    effect = fit.derive({f"{gap:g}": step[i, j] for gap, step in zip(gaps, steps, strict=True)})
    ax.fill_between(gaps, *effect.interval(), alpha=0.25, label="95% interval")
    ax.plot(gaps, effect.mean, label="estimate")
    ax.plot(gaps, [expm(DRIFT * gap)[i, j] for gap in gaps], "k--", linewidth=1, label="truth")
    ax.axhline(0, color="0.3", linewidth=0.6)
    ax.set_title(f"{NAMES[j]} on later {NAMES[i]}")
figure.axes[0].legend(frameon=False)
figure.supxlabel("days between the measurements")

output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "diary.png")
print(f"\nThe picture is in {output}")
