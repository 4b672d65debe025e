"""Airline passengers: a fan chart of an automatic forecast, and a backtest of two models."""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
DATA = HERE if (HERE / "air_passengers.csv").exists() else HERE / "data"
y = pd.read_csv(DATA / "air_passengers.csv", index_col=0).passengers
y.index = pd.PeriodIndex(y.index, freq="M")

fit = ss.Auto().fit(y)
print(fit.summary(), end="\n\n")
print(fit.forecast(12, cumulative=True).to_frame().tail(1).round(), end="\n\n")
peaks = fit.sample_forecasts(12, 10_000, seed=0).max(axis=1)
print(f"The chance of a month above 700 in 1961 is {np.mean(peaks > 700):.0%}.\n")

by_hand = (ss.DampedTrend() + ss.Seasonal(12) + ss.MeasurementNoise()).transformed("log")
tests = {
    name: ss.backtest(model, y, horizon=12, origins=5, step=12)
    for name, model in {"Auto": ss.Auto(), "by hand": by_hand}.items()
}
print(pd.DataFrame({name: test.scores.mean() for name, test in tests.items()}).round(2))

output = HERE / "output"
output.mkdir(exist_ok=True)
tests["Auto"].plot().savefig(output / "forecasting_backtest.png")
forecast = fit.forecast(24)
figure, months = forecast.plot(), forecast.mean.index.to_timestamp()
for level in (0.5, 0.8):
    figure.axes[0].fill_between(months, *forecast.interval(level), color="C0", alpha=0.25, lw=0)
figure.suptitle("Forecast, with 50%, 80% and 95% bands")
figure.savefig(output / "forecasting_fan.png")
print(f"\nThe pictures are in {output}")
