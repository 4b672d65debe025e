"""The US output gap, with and without correlation between the shocks to trend and cycle.

Morley, Nelson and Zivot (2003) showed that an AR(2) cycle identifies that correlation, and that
with it most of the cycle becomes trend.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssdsl as ss

HERE = Path(__file__).resolve().parent
gdp = 100 * np.log(pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter").gdp)

model = ss.LocalLevel() + ss.Drift() + ss.AR(2)
# At the independent model's highest maximum the AR(2) has a unit root, and is a second trend.
cyclical = ss.ML(interior=True)
fits = {
    "independent": model.fit(gdp, method=cyclical),
    "correlated": model.correlate("level.value", "ar.value").fit(gdp, method=cyclical),
}
params = pd.DataFrame({name: fit.params for name, fit in fits.items()})
print(params.round(3), end="\n\n")
own = params.correlated
correlation = own["cov[level.value,ar.value]"] / np.sqrt(own["level.var"] * own["ar.var"])
print(f"The correlation is {correlation:.2f}.", fits["correlated"].lr_test(fits["independent"]))

figure = Figure(figsize=(8.5, 4), layout="constrained")
ax = figure.subplots()
for name, fit in fits.items():
    fit.components("filtered").mean["ar"].to_timestamp().iloc[4:].plot(ax=ax, label=name)
ax.axhline(0, color="0.3", linewidth=0.6)
ax.set(title="The output gap as known at the time", ylabel="per cent of trend")
ax.legend(frameon=False)

output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "output_gap.png")
print(f"\nThe picture is in {output}")
