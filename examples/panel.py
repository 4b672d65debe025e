"""Investment by Grunfeld's ten firms: common slopes, firm effects, and a shared level."""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
firms = pd.read_csv(HERE / "data" / "grunfeld.csv")
logged = ["inv", "value", "capital"]
firms[logged] = np.log(firms[logged])
firms[["value", "capital"]] -= firms[["value", "capital"]].mean()
data = ss.Data(firms[firms.year <= 1951], target="inv", time="year", unit="firm")

slopes, effects = ss.Regression(["value", "capital"]), ss.RandomEffect()
models = {
    "pooled": ss.Intercept() + slopes + ss.MeasurementNoise(),
    "firm effects": ss.Intercept() + slopes + effects + ss.MeasurementNoise(),
    "and AR errors": ss.Intercept() + slopes + effects + ss.AR(1),
    "and a shared level": ss.LocalLevel().shared() + slopes + effects + ss.AR(1),
}
table = ss.compare(models, data)
print(table.round(3).to_string(), end="\n\n")

fit = models[table.index[0]].fit(data)
print(fit.summary())

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot().savefig(output / "panel_components.png")
later = firms[firms.year > 1951].drop(columns="inv")
fit.forecast(3, exog=later).plot().savefig(output / "panel_forecast.png")
print(f"\nThe pictures are in {output}")
