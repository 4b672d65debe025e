"""A hedonic price index from single sales in Ames, Iowa, after Schulz and Werwatz."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssdsl import AR, Data, Intercept, MeasurementNoise, Regression

HERE = Path(__file__).resolve().parent
sales = pd.read_csv(HERE / "data" / "ames_sales.csv")
sales["month"] = pd.PeriodIndex(sales.month, freq="M")
logged = ["price", "lot_area", "floor_area"]
sales[logged] = np.log(sales[logged])

features = Regression(["lot_area", "floor_area", "age"])
# Their index is an AR(2). On these 55 months its best fit is a fixed wave, so this one has one lag.
model = AR(1, name="index") + Intercept() + features + MeasurementNoise()
fit = model.fit(Data(sales, target="price", time="month", repeated=True))
print(fit.summary(), end="\n\n")
print("With symmetric-root residuals:", fit.diagnostics("symmetric").round(3), sep="\n", end="\n\n")

houses = pd.DataFrame(
    {"lot_area": np.log([6000, 12000]), "floor_area": np.log([1000, 2200]), "age": [60, 5]},
    index=["small and old", "large and new"],
)
values = fit.forecast(1, exog=houses.assign(month=sales.month.max() + 1))
lower, upper = values.interval(0.9)
print("Next month's prices in dollars, with 90% intervals:")
print(np.exp(pd.DataFrame({"median": values.mean, "lower": lower, "upper": upper})).round(-2))

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot().savefig(output / "house_prices.png")
fit.plot_diagnostics().savefig(output / "house_prices_residuals.png")
print(f"\nThe pictures are in {output}")
