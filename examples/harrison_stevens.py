"""Harrison and Stevens' (1976) monitor on the Nile: a lasting drop in 1899, a dry year in 1913."""

from pathlib import Path

import pandas as pd

from ssdsl import HarrisonStevens, LocalLevel, MeasurementNoise, Switching

HERE = Path(__file__).resolve().parent
flow = pd.read_csv(HERE / "data" / "nile.csv", index_col="year").flow

# The standard monitor expects shocks of ten standard deviations. The Nile's are two or three,
# and it has no slope, so the second one looks for milder shocks to a level.
model = LocalLevel() + MeasurementNoise()
v = model.symbols["noise.var"]
regimes = {
    "steady": {"level.var": 0},
    "level_shift": {"level.var": 4 * v},
    "outlier": {"level.var": 0, "noise.var": 9 * v},
}
monitors = {"standard": HarrisonStevens(), "mild": Switching(model, regimes, [0.94, 0.02, 0.04])}

for name, monitor in monitors.items():
    fit = monitor.fit(flow)
    # In its own year a surprise could be of either kind. The next year begins to tell.
    views = {"that year": fit.regime_probabilities(), "a year on": fit.regime_probabilities(lag=1)}
    table = pd.concat({when: p.loc[[1899, 1913]] for when, p in views.items()})
    print(f"The {name} monitor", table.round(2), sep="\n", end="\n\n")
print(fit.summary())

output = HERE / "output"
output.mkdir(exist_ok=True)
figure = fit.plot()
level = figure.axes[0].plot(fit.states().mean["level.value"], color="C3")
figure.axes[0].legend(level, ["filtered level"], frameon=False, loc="lower left")
figure.savefig(output / "harrison_stevens.png")
print(f"\nThe picture is in {output}")
