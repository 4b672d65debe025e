"""Blanchard and Quah's (1989) shocks to US output and unemployment.

Two shocks move the economy, and only one of them, supply, changes output for good. The other is
demand. Under that restriction, which of them made each recession?
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
us = pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter")
data = pd.DataFrame({"growth": 100 * np.log(us.gdp).diff(), "unemployment": us.unemployment})[1:]
fit = ss.VAR(list(data), 4, intercept=True, initial="conditional").fit(data)

# Shocks keep the names of the series. A positive second shock raises unemployment for a while.
NAMES = {"var.value[growth]": "supply", "var.value[unemployment]": "demand"}
levels = fit.impulse_responses(40, orthogonal="long_run", cumulative=True)
output_level = levels.mean.xs("growth", axis=1, level="series").rename(columns=NAMES)
print("The response of the level of output (%)", output_level.loc[[0, 4, 8, 40]].round(2), sep="\n")

shares = fit.variance_decomposition(40, orthogonal="long_run")["unemployment"].rename(columns=NAMES)
print(
    "\nShares in the forecast variance of unemployment", shares.loc[[1, 8, 40]].round(2), sep="\n"
)

history = fit.historical_decomposition(orthogonal="long_run").rename(columns=NAMES)
recessions = {"1974–75": "1974Q1", "1981–82": "1981Q3", "2008–09": "2008Q1"}
growth = history["growth"][list(NAMES.values())]
sums = {name: growth.loc[first:].head(6).sum() for name, first in recessions.items()}
print(
    "\nWhat each shock added to output in six quarters (%)", pd.DataFrame(sums).round(1), sep="\n"
)

output = HERE / "output"
output.mkdir(exist_ok=True)
levels.plot().savefig(output / "supply_and_demand_responses.png")
fit.historical_decomposition("long_run").plot().savefig(output / "supply_and_demand_history.png")
print(f"\nThe pictures are in {output}")
