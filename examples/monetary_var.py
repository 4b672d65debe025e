"""What a rise in the interest rate does to US inflation and unemployment.

The VAR is that of Stock and Watson (2001). The rate comes last, so it may answer the others within
the quarter, while they answer it only later.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
us = pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter")
us["inflation"] = 400 * np.log(us.cpi).diff()

model = ss.VAR(["inflation", "unemployment", "rate"], p=4) + ss.Intercept()
fit = model.fit(us.loc["1960Q1":"2000Q4"])

responses, shares = fit.impulse_responses(24), fit.variance_decomposition(24)
print("Responses to a shock of one standard deviation in the rate")
print(responses.mean["var.value[rate]"].loc[[0, 4, 8, 12, 24]].round(2), end="\n\n")
print("Shares of the variance of unemployment")
print(shares["unemployment"].loc[[1, 4, 8, 12, 24]].round(2), end="\n\n")

tight = fit.forecast(12, given={"rate": [8.0] * 4})
print("What a year with the rate at 8% would change")
print((tight.mean - fit.forecast(12).mean).iloc[3::4].round(2))

output = HERE / "output"
output.mkdir(exist_ok=True)
responses.plot().savefig(output / "monetary_responses.png")
shares.plot().savefig(output / "monetary_shares.png")
print(f"\nThe pictures are in {output}")
