"""The US natural rate of interest, after Holston, Laubach and Williams (2017).

The output gap opens when the real rate is below the natural one, and then raises inflation. The
data say little about how fast trend growth and the rate's other causes move, so those variances are
tied to others, as in the paper. Here the prices are consumer prices, and the ties are rounded.
The gap hardly responds to the rate in these data, so the band around the natural rate is very wide.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssdsl as ss

HERE = Path(__file__).resolve().parent
us = pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter")
inflation = 400 * np.log(us.cpi).diff()
real_rate = us.rate - inflation.rolling(4).mean()
data = pd.DataFrame(
    {"gdp": 100 * np.log(us.gdp), "inflation": inflation, "rate": real_rate}
).dropna()

model = ss.Dynamics(
    """
    gdp       = potential + gap
    potential = potential[-1] + growth[-1] + shock(potential_var)
    growth    = growth[-1] + shock(0.05^2 * potential_var)
    other     = other[-1] + shock((0.03/slope)^2 * gap_var)
    natural   = 4*growth + other
    gap       = a1*gap[-1] + a2*gap[-2] + shock(gap_var)
                + slope/2 * (rate[-1] - natural[-1] + rate[-2] - natural[-2])
    inflation = b*inflation[-1] + (1 - b)/3 * (inflation[-2] + inflation[-3] + inflation[-4])
                + kappa*gap[-1] + shock(inflation_var)
    slope < -0.0025; kappa > 0.025
    persistence := a1 + a2
    """,
    observed=["gdp", "inflation"],
    inputs=["rate"],
)
print(model.describe(), end="\n\n")
fit = model.fit(data)
print(fit.summary())

states = fit.states()
quarters = states.mean.index.to_timestamp()
figure = Figure(figsize=(8.5, 6), layout="constrained")
panels = {"dynamics.natural": "The natural rate of interest", "dynamics.gap": "The output gap"}
for ax, (name, title) in zip(figure.subplots(2, sharex=True), panels.items(), strict=True):
    mean, error = states.mean[name], np.sqrt(states.var[name])
    ax.fill_between(quarters, mean - error, mean + error, alpha=0.25, label="± one standard error")
    ax.plot(quarters, mean, label="smoothed")
    ax.axhline(0, color="0.3", linewidth=0.6)
    ax.set(title=title, ylabel="per cent")
figure.axes[0].plot(quarters, data.rate, color="0.5", linewidth=0.7, label="real rate")
figure.axes[0].legend(frameon=False, ncols=3)

output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "natural_rate.png")
print(f"\nThe picture is in {output}")
