"""Trend and AR orders, by AIC and by 12-step forecasts, after Gersch and Kitagawa."""

from pathlib import Path

import numpy as np
import pandas as pd

from ssdsl import AR, MeasurementNoise, Seasonal, SmoothTrend, compare

HERE = Path(__file__).resolve().parent
air = pd.read_csv(HERE / "data" / "air_passengers.csv", index_col="month")
y = np.log(air.passengers.set_axis(pd.PeriodIndex(air.index, freq="M")))

models = {}
for order in (1, 2, 3):
    base = SmoothTrend(order) + Seasonal(12) + MeasurementNoise()
    models[f"trend {order}"] = base
    models[f"trend {order} + AR(1)"] = base + AR(1)

table = compare(models, y, horizon=12)
print(table.round(4).to_string(), end="\n\n")
best = table.forecast_loglike.idxmax()
print(f"Best by AIC: {table.index[0]}. Best at forecasting a year ahead: {best}.")

output = HERE / "output"
output.mkdir(exist_ok=True)
models[best].fit(y).plot().savefig(output / "choose_a_model.png")
print(f"\nThe picture is in {output}")
