"""What the seat-belt law of 1983 did for drivers in Great Britain, and how sure that is.

The effect is estimated twice: as a step in the model, and as the gap between what happened and what
the years before the law would have forecast. Both allow for the doubt about the variances.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
belts = pd.read_csv(HERE / "data" / "seatbelts.csv", index_col="month")
belts.index = pd.PeriodIndex(belts.index, freq="M")
before, after = belts.drivers[belts.law == 0], belts.drivers[belts.law == 1]
usual = ss.LocalLevel() + ss.Seasonal(12) + ss.MeasurementNoise()

with_law = (usual + ss.Regression(belts[["law"]])).transformed("log")
fit = with_law.fit(belts.drivers, method="bayes")
print(fit.summary(), end="\n\n")
for label, result in {"Bayes": fit, "ML, variances as known": with_law.fit(belts.drivers)}.items():
    step = result.coefficient_paths().to_frame().iloc[-1]
    mean, lower, upper = np.expm1(step[["mean", "lower", "upper"]])
    print(f"{label}: the law changed casualties by {mean:.1%} ({lower:.1%} to {upper:.1%})")

without_law = usual.transformed("log").fit(before, method="bayes")
spared = without_law.sample_forecasts(len(after), draws=4000, seed=0).sum(axis=1) - after.sum()
lower, median, upper = np.quantile(spared, [0.025, 0.5, 0.975])
print(
    f"\nAgainst the forecast, {median:.0f} fewer drivers ({lower:.0f} to {upper:.0f}) were killed "
    f"or seriously injured in {len(after)} months. P(fewer) = {np.mean(spared > 0):.3f}."
)

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot_posterior().savefig(output / "intervention_posterior.png")
figure = without_law.forecast(len(after)).plot()
dots = figure.axes[0].plot(after.index.to_timestamp(), after.to_numpy(), "x", color="C3")
figure.axes[0].legend(dots, ["with the law"], frameon=False)
figure.savefig(output / "intervention_forecast.png")
print(f"\nThe pictures are in {output}")
