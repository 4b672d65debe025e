"""UK consumption given income: the model, its fit, its components, and a forecast of two years."""

from pathlib import Path

import pandas as pd

from ssdsl import AR, ML, LocalLinearTrend, MeasurementNoise, Regression, Seasonal

HERE = Path(__file__).resolve().parent
DATA = HERE if (HERE / "uk_consumption.csv").exists() else HERE / "data"
uk = pd.read_csv(DATA / "uk_consumption.csv", index_col="quarter")
uk.index = pd.PeriodIndex(uk.index, freq="Q")
y, held_out = uk.consumption.iloc[:-8], uk.consumption.iloc[-8:]
X = uk[["income"]] - uk.income.mean()  # centred, so that the trend carries the level

model = LocalLinearTrend() + Seasonal(4) + AR(2) + Regression(X) + MeasurementNoise()
print(model.system, end="\n\n")

# At the highest maximum the AR(2) is a fixed wave of 4.3 quarters: a second seasonal term. It is
# here for the business cycle, so ask for the highest one with its roots inside the unit circle.
fit = model.fit(y, method=ML(interior=True))
print(fit.optima, end="\n\n")
print(fit.summary(), end="\n\n")

forecast = fit.forecast(8)  # X runs on past y, so it gives the income to forecast with
lower, upper = forecast.interval(0.95)
table = {"actual": held_out, "forecast": forecast.mean, "lower": lower, "upper": upper}
print(pd.DataFrame(table).round(3))

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot().savefig(output / "quickstart_components.png")
figure = forecast.plot()
dots = figure.axes[0].plot(held_out.index.to_timestamp(), held_out.to_numpy(), "x", color="C3")
figure.axes[0].legend(dots, ["held out"], frameon=False)
figure.savefig(output / "quickstart_forecast.png")
print(f"\nThe pictures are in {output}")
