"""Did the seat-belt law of 1983 save van drivers? After Durbin and Koopman (2012)."""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
vans = pd.read_csv(HERE / "data" / "van_drivers.csv", index_col="month")

model = ss.LocalLevel() + ss.Seasonal(12, var=0) + ss.Regression("law") + ss.Poisson()
fit = model.fit(ss.Data(vans, target="killed"))
print(fit.summary())

effect, error = fit.coefficients.loc["law"]
low, best, high = -np.expm1(effect + np.array([1.96, 0, -1.96]) * error)
print(f"\nThe law cut deaths by {best:.0%}, with a 95% interval of {low:.0%} to {high:.0%}.\n")

forecast = fit.forecast(12, exog=np.ones(12))
print(forecast.to_frame(0.9).head(3))

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot().savefig(output / "van_drivers_components.png")
forecast.plot().savefig(output / "van_drivers_forecast.png")
print(f"\nThe pictures are in {output}")
