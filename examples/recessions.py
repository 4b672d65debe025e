"""Hamilton's (1989) recessions: US growth switches between two means.

As in Chauvet and Hamilton (2006), growth is otherwise white noise. For the AR(4) of the first
paper, put `ss.AR(4)` in place of the noise; on these later data it raises more false alarms.
The model sees only output, and its dates are held against those of the NBER's committee.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssdsl as ss

HERE = Path(__file__).resolve().parent
PEAKS = ["1960Q2", "1969Q4", "1973Q4", "1980Q1", "1981Q3", "1990Q3", "2001Q1", "2007Q4"]
TROUGHS = ["1961Q1", "1970Q4", "1975Q1", "1980Q3", "1982Q4", "1991Q1", "2001Q4", "2009Q2"]

gdp = pd.read_csv(HERE / "data" / "us_macro.csv", index_col="quarter").gdp
growth = 100 * np.log(gdp).diff().dropna().rename("growth")

base = ss.StateSpace(d=[ss.Param("mean")]) + ss.MeasurementNoise()
regimes = {
    "expansion": {"mean": ss.Param("expansion", lower=0)},
    "recession": {"mean": ss.Param("recession", upper=0)},
}
p, q = ss.Param("stay_expanding"), ss.Param("stay_receding")
fit = ss.Switching(base, regimes, [[p, 1 - p], [1 - q, q]]).fit(growth)
print(fit.summary())

at_the_time = fit.regime_probabilities().recession
in_hindsight = fit.regime_probabilities(lag=None).recession
spans = {
    f"{peak} to {trough}": in_hindsight[peak:trough]
    for peak, trough in zip(PEAKS, TROUGHS, strict=True)
}
print("\nThe highest probability in each of the NBER's recessions")
print(pd.Series({label: span.max() for label, span in spans.items()}).round(2).to_string())
print("\nQuantiles of growth in the next year")
forecast = fit.forecast(4)
print(pd.DataFrame({q: forecast.quantile(q) for q in (0.025, 0.5, 0.975)}).round(2))

figure, times = Figure(figsize=(9, 5), layout="constrained"), in_hindsight.index.to_timestamp()
above, below = figure.subplots(2, sharex=True)
above.plot(times, growth, color="0.3", linewidth=0.8)
above.set_title("Quarterly growth of US output, in per cent; the NBER's recessions are shaded")
below.plot(times, at_the_time, color="C0", linewidth=0.8, label="at the time")
below.plot(times, in_hindsight, color="C3", label="in hindsight")
below.set(title="Probability of a recession", ylim=(0, 1.02))
below.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.71, 1))
for ax in (above, below):
    for span in spans.values():
        ax.axvspan(span.index[0].start_time, span.index[-1].start_time, color="0.88", zorder=0)
output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "recessions.png")
print(f"\nThe picture is in {output}")
