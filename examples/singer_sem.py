"""Singer's (2009) noisy AR(2) with gaps, by the Kalman filter and by the stacked SEM.

He found that the SEM likelihood breaks down at explosive parameters from about 50 periods on.
The cause is forming Var(y); the stacked backend never does, and agrees with the filter throughout.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from matplotlib.figure import Figure

from ssdsl import Known, Param, StateSpace

OUTPUT = Path(__file__).resolve().parent / "output"
TRUTH = {"phi1": 1, "phi2": -0.5, "b": 1, "g": 1}
GAPS = [4, 5, 6, 7, 19, 20, 21]
BACKENDS = ("kalman", "sem")

phi1, phi2, b = Param("phi1"), Param("phi2"), Param("b")
g = Param("g", lower=0)  # only its square enters, so this settles its sign
model = StateSpace(
    T=[[0, 1], [phi2, phi1]],
    c=[0, b],
    Z=[[1, 0]],
    Q=sp.diag(0, g**2),
    H=[[0.01]],
    initial=Known([0, 0], np.eye(2)),
)
series, states = model.simulate(1001, TRUTH, seed=0, states=True)
series.iloc[GAPS] = np.nan
y = series.loc[:50]

fits = {backend: model.fit(y, backend=backend) for backend in BACKENDS}
one_row = pd.DataFrame([y.to_numpy()], columns=[f"y{t}" for t in range(1, 52)])
fits["to_sem(51)"] = model.to_sem(51).fit(one_row)
columns = {("true", ""): pd.Series(TRUTH)}
for name, fit in fits.items():
    columns |= {(name, "estimate"): fit.params, (name, "std_error"): fit.std_errors}
print(pd.DataFrame(columns).round(5).to_string())
print()
for name, fit in fits.items():
    print(f"log-likelihood, {name:<11}{fit.loglike:.8f}")

OUTPUT.mkdir(exist_ok=True)
smoothed = fits["sem"].states()
lower, upper = (end.iloc[:, 0] for end in smoothed.interval())
figure = Figure(figsize=(9, 4), layout="constrained")
axes = figure.subplots()
axes.fill_between(y.index, lower, upper, alpha=0.25, label="95% band")
axes.plot(smoothed.mean.iloc[:, 0], label="smoothed by the stacked SEM")
axes.plot(states.loc[:50].iloc[:, 0], "k--", linewidth=1, label="true")
axes.plot(y, "o", color="C1", markersize=3, label="observed")
axes.set(xlabel="time", ylabel="first state", title="The smoothed path bridges the two gaps")
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig(OUTPUT / "singer_smoothed.png", dpi=120)

print()
grid = np.linspace(-2, 2, 41)
figure = Figure(figsize=(9, 6), layout="constrained")
for axes, last in zip(figure.subplots(2, 2).flat, (20, 50, 100, 1000), strict=True):
    kalman, sem = (
        np.array([model.loglike(series.loc[:last], TRUTH | {"phi2": x}, backend) for x in grid])
        for backend in BACKENDS
    )
    print(f"T = {last:<5} largest relative difference: {np.abs(sem / kalman - 1).max():.1e}")
    axes.plot(grid, kalman, label="Kalman filter")
    axes.plot(grid, sem, "o", markersize=3, label="stacked SEM")
    axes.axvline(TRUTH["phi2"], color="grey", linestyle=":", label="true φ₂")
    axes.set(title=f"T = {last:,}", xlabel="φ₂", ylabel="log-likelihood")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig(OUTPUT / "singer_likelihood.png", dpi=120)
