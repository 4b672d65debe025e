"""Quarterly consumption from its yearly totals and quarterly income, as Chow and Lin (1971) do."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssdsl import AR, Data, Intercept, Regression

HERE = Path(__file__).resolve().parent
uk = pd.read_csv(HERE / "data" / "uk_consumption.csv", index_col="quarter")
uk = np.exp(uk.set_axis(pd.PeriodIndex(uk.index, freq="Q")))  # levels add up; logs would not

# A year's total stands in its last quarter, and the other quarters are missing.
totals = uk.consumption.rolling(4).sum().where(uk.index.quarter == 4)
data = Data(uk.assign(consumption=totals), target="consumption", span=4)
fit = (Intercept() + Regression(["income"]) + AR(1)).fit(data)
print(fit.summary(), end="\n\n")

quarters = fit.interpolate()
mismatch = (quarters.mean.rolling(4).sum() / totals - 1).abs().max()
print(f"The quarters add up to the totals within a share of {mismatch:.0e}.")
for method, guess in {"the model": quarters.mean, "a quarter each": totals.bfill() / 4}.items():
    error = np.sqrt(((guess / uk.consumption - 1) ** 2).mean())
    print(f"Root mean square error against the true quarters, by {method}: {error:.1%}")
print("The totals hide consumption's own seasonal pattern, so the bands are too narrow.")

output = HERE / "output"
output.mkdir(exist_ok=True)
figure = quarters.plot()
dots = figure.axes[0].plot(uk.index.to_timestamp(), uk.consumption.to_numpy(), ".", color="C3")
figure.axes[0].legend(dots, ["true quarters"], frameon=False)
figure.savefig(output / "disaggregation.png")
print(f"\nThe picture is in {output}")
