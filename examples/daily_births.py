"""Daily births in the United States: what public holidays add to an automatic forecast."""

from pathlib import Path

import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
DATA = HERE if (HERE / "us_births.csv").exists() else HERE / "data"
births = pd.read_csv(DATA / "us_births.csv", index_col="date", parse_dates=True).births

model = ss.Auto() + ss.Holidays("US")
fit = model.fit(births[:"2014-11-15"])
print(fit.summary(), end="\n\n")
print(f"The effects in the best model, {fit.models.index[0]!r}:")
print(fit.coefficients.dropna().sort_values("estimate").round(3), end="\n\n")

scores = {
    name: ss.backtest(each, births, horizon=28, origins=4, step=91).scores.mean()
    for name, each in {"plain": ss.Auto(), "with holidays": model}.items()
}
print(pd.DataFrame(scores).round(2))

figure = fit.forecast(46).plot()
later = births["2014-11-16":]
figure.axes[0].plot(later.index, later, ".", color="C3", markersize=4)
figure.axes[0].set_xlim(pd.Timestamp("2014-10-01"), pd.Timestamp("2015-01-02"))
figure.suptitle("Births to the end of 2014: the forecast, and in red the outcome")
output = HERE / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "daily_births.png")
print(f"\nThe picture is in {output}")
