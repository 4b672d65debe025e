"""Harrison and Stevens' (1976) monitor on the Nile: a lasting drop in 1899, a dry year in 1913."""

from pathlib import Path

import pandas as pd

from ssdsl import HarrisonStevens

HERE = Path(__file__).resolve().parent
flow = pd.read_csv(HERE / "data" / "nile.csv", index_col="year").flow

fit = HarrisonStevens().fit(flow)
print(fit.summary(), end="\n\n")

# In its own year a surprise could be either kind. The years after it decide.
for lag, heading in enumerate(["In the year itself", "A year later"]):
    print(heading, fit.regime_probabilities(lag).loc[[1899, 1913]].round(2), sep="\n", end="\n\n")
level = fit.states().mean["trend.level"]
print("The filtered level", level[[1898, 1904, 1912, 1918]].round().to_string(), sep="\n")

output = HERE / "output"
output.mkdir(exist_ok=True)
figure = fit.plot()
figure.axes[0].legend(figure.axes[0].plot(level, color="C0"), ["filtered level"], frameon=False)
figure.savefig(output / "harrison_stevens.png")
print(f"\nThe picture is in {output}")
