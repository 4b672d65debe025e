"""A New Keynesian model of the US from 1983 to 2007, after An and Schorfheide (2007).

Maximum likelihood makes prices almost flexible: the slope of the Phillips curve, kappa, ends on its
upper bound of 5. A prior around 0.2 brings it down only to about 1.1, so the data and that prior
disagree. Sampling needs the extra `bayes`; an argument of 0 draws leaves it out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import ssdsl as ss

HERE = Path(__file__).resolve().parent
DRAWS = int(sys.argv[1]) if sys.argv[1:] else 1000
us = pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter")
growth, inflation = 100 * np.log(us.gdp).diff(), 400 * np.log(us.cpi).diff()
data = pd.DataFrame({"growth": growth, "inflation": inflation, "interest": us.rate})
data = data.loc["1983Q1":"2007Q4"]

model = ss.Dynamics(
    """
    output = output[+1] + demand - demand[+1] - (policy - prices[+1] - technology[+1])/tau
    prices = beta*prices[+1] + kappa*(output - demand)
    policy = rho_r*policy[-1] + (1 - rho_r)*(psi1*prices + psi2*(output - demand)) + shock(r_var)
    demand     = rho_g*demand[-1] + shock(g_var)
    technology = rho_z*technology[-1] + shock(z_var)

    growth    = mean_growth + output - output[-1] + technology
    inflation = mean_inflation + 4*prices
    interest  = mean_interest + 4*policy

    beta := 0.99; tau := 2; psi2 := 0.4
    0.001 < kappa < 5; 1 < psi1 < 10; 0 < rho_r < 1; 0 < rho_g < 1; 0 < rho_z < 1
    """,
    observed=list(data),
)
print(model.describe(), end="\n\n")

priors = {
    "kappa": stats.gamma(4, scale=0.05),
    "psi1": stats.gamma(36, scale=1.5 / 36),
    **dict.fromkeys(["rho_r", "rho_g", "rho_z"], stats.beta(6, 3)),
    "mean_growth": stats.norm(0.75, 0.2),
    "mean_inflation": stats.norm(3, 0.5),
    "mean_interest": stats.norm(5, 0.5),
}
fit = model.fit(data)
table = {"ML": fit.params, "error": fit.std_errors}
if DRAWS:
    fit = model.fit(data, method=ss.Bayes(priors=priors, draws=DRAWS))
    table |= {"posterior mean": fit.params, "posterior sd": fit.std_errors}
print(pd.DataFrame(table).round(3))

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.impulse_responses(16).plot().savefig(output / "new_keynesian.png")
print(f"\nThe picture is in {output}")
