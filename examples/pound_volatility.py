"""The volatility of the pound against the dollar, 1981–85. After Durbin and Koopman (2012)."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssdsl as ss

HERE = Path(__file__).resolve().parent
returns = pd.read_csv(HERE / "data" / "pound_dollar.csv", index_col="day").ret
returns -= returns.mean()

fit = (ss.Intercept() + ss.AR(1) + ss.Volatility()).fit(returns)
print(fit.summary())
print(f"\nTomorrow's 1% value at risk: {-fit.forecast(1).quantile(0.01).iloc[0]:.2f}%")

deviation = np.exp(fit.components().mean.sum(axis=1) / 2)
figure = Figure(figsize=(9, 4), layout="constrained")
ax = figure.subplots()
ax.plot(returns, color="grey", linewidth=0.5, label="daily return")
ax.fill_between(returns.index, -2 * deviation, 2 * deviation, alpha=0.3, label="± 2 smoothed s.d.")
ax.set(title="The pound against the dollar", xlabel="trading day", ylabel="per cent")
ax.legend()

output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "pound_volatility.png")
print(f"\nThe picture is in {output}")
