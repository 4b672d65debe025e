"""Airline passengers: a seasonal adjustment with trading days, Easter and outliers."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
DATA = HERE if (HERE / "air_passengers.csv").exists() else HERE / "data"
y = pd.read_csv(DATA / "air_passengers.csv", index_col=0).passengers
y.index = pd.PeriodIndex(y.index, freq="M")

calendar = ss.Seasonal(12, form="trig") + ss.TradingDays() + ss.Easter()
model = (ss.LocalLinearTrend() + calendar + ss.MeasurementNoise()).transformed("log")
outliers = model.fit(y).outliers(threshold=3)
print(outliers.round(3), end="\n\n")

for kind, rows in outliers.groupby("kind"):
    model += ss.Events({f"{kind} {month}": month for month in rows.index}, kind, name=kind)
fit = model.fit(y)
print(fit.coefficients.round(4), end="\n\n")

# Components are in logarithms. Outliers belong to the adjusted series, so they stay in it.
factors = np.exp(fit.components().mean[["seasonal", "trading_days", "easter"]])
adjusted = y / factors.prod(axis=1)
print(pd.concat([y, factors, adjusted.rename("adjusted")], axis=1).tail(12).round(3))

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8.5, 5.5), layout="constrained")
months = y.index.to_timestamp()
top.plot(months, y, color="0.7", label="passengers")
top.plot(months, adjusted, label="adjusted")
top.plot(outliers.index.to_timestamp(), adjusted[outliers.index], "o", color="C3", label="outliers")
top.legend(frameon=False)
bottom.plot(months, 100 * (factors.trading_days * factors.easter - 1))
bottom.set_title("Trading days and Easter, in per cent", loc="left", fontsize="medium")
output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "seasonal_adjustment.png")
print(f"\nThe picture is in {output}")
