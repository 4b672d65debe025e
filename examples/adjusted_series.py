"""UK gas consumption without its season, with error bands, and the yearly growth of its trend."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
gas = 100 * np.log(pd.read_csv(HERE / "data" / "uk_gas.csv", index_col="quarter").gas)
fit = (ss.LocalLinearTrend() + ss.Seasonal(4) + ss.MeasurementNoise()).fit(gas)

signals = {
    "Seasonally adjusted (100 × log)": fit.signal("y - seasonal"),
    "Its change on the quarter (%)": fit.signal("y - seasonal - (y[-1] - seasonal[-1])"),
    "Growth of the trend over a year (%)": fit.signal("trend.level - trend.level[-4]"),
}
figure, axes = plt.subplots(len(signals), figsize=(8.5, 7), layout="constrained")
for ax, (title, signal) in zip(axes, signals.items(), strict=True):
    print(title, signal.to_frame().tail(4).round(2), sep="\n", end="\n\n")
    signal.plot(ax)
    ax.set_title(title)

first, final = (fit.signal("y - seasonal", kind) for kind in ("filtered", "smoothed"))
revisions = (final.mean - first.mean).iloc[8:]
print(f"Later data revise an adjusted value by {revisions.std():.1f}%, as a standard deviation.")

output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "adjusted_series.png")
plt.close(figure)
print(f"The picture is in {output}")
