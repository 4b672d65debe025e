"""Crossed effects in an assay of penicillin, and nested ones in counts of ticks on chicks."""

from pathlib import Path

import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent

# Every sample was tried on every plate, so the two groupings cross.
assay = pd.read_csv(HERE / "data" / "penicillin.csv")
effects = ss.RandomEffect(by="plate") + ss.RandomEffect(by="sample")
model = ss.Intercept() + effects + ss.MeasurementNoise()
crossed = model.fit(ss.Data(assay, target="diameter"))
print(model.describe(), crossed.summary(), sep="\n\n", end="\n\n")

# A plate that is new adds its variance to the prediction.
rows = pd.DataFrame({"plate": ["a", "new"], "sample": "A"}, ["on plate a", "on a new plate"])
print(crossed.predict(rows).to_frame().round(2), end="\n\n")

# Chicks hatch in broods, and broods in locations. The effect of each chick is overdispersion.
chicks = pd.read_csv(HERE / "data" / "grouseticks.csv", dtype={"year": "category"})
counts = ss.Data(chicks.assign(height=(chicks.height - 460) / 100), target="ticks")
nested = sum(ss.RandomEffect(by=column) for column in ("location", "brood", "chick"))
by_year = ss.Intercept() + ss.Regression("year") + nested + ss.Poisson()
ticks = (by_year + ss.Regression("height")).fit(counts)
print(ticks.summary(), end="\n\n")
print(f"Does the height matter? p = {ticks.lr_test(by_year.fit(counts)).p_value:.1g}")

output = HERE / "output"
output.mkdir(exist_ok=True)
crossed.random_effects("plate").plot().savefig(output / "crossed_plates.png")
ticks.random_effects("brood").plot().savefig(output / "crossed_broods.png")
print(f"\nThe pictures are in {output}")
