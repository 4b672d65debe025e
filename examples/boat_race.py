"""Cambridge's chance of winning the boat race, year by year. After Durbin and Koopman (2012)."""

from pathlib import Path

import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
wins = pd.read_csv(HERE / "data" / "boat_race.csv", index_col="year").cambridge

# One win or loss says little, so Laplace's approximation is rough here, and sampling pays.
model = ss.LocalLevel() + ss.Binomial()
rough, fit = model.fit(wins), model.fit(wins, ss.ML(draws=2000))
print(pd.DataFrame({"Laplace": rough.params, "sampled": fit.params}), end="\n\n")
print(fit.summary())
print(f"\nCambridge's chance in the next race: {fit.forecast(1).mean.iloc[0]:.0%}")

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.plot().savefig(output / "boat_race.png")
print(f"\nThe picture is in {output}")
