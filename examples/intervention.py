"""What the seat-belt law of 1983 did for drivers in Great Britain, and how sure that is.

The effect is estimated twice: as a step in the model, and as the gap between what happened and what
the years before the law would have forecast. Both allow for the doubt about the variances.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
belts = pd.read_csv(HERE / "data" / "seatbelts.csv", index_col="month")
belts.index = pd.PeriodIndex(belts.index, freq="M")
usual = ss.LocalLevel() + ss.Seasonal(12) + ss.MeasurementNoise()

with_law = (usual + ss.Regression(belts[["law"]])).transformed("log").fit(belts.drivers)
print(with_law.summary(), end="\n\n")
change = with_law.derive({"change": "exp(law) - 1"}, method="profile").to_frame().loc["change"]
print(f"As a step: {change['mean']:.1%} ({change.lower:.1%} to {change.upper:.1%})", end="\n\n")

# The law did not apply in the rear seats, so their casualties tell what else happened on the roads.
control = ss.Regression(np.log(belts[["rear"]]))
before, after = belts.drivers[belts.law == 0], belts.drivers[belts.law == 1]
effect = (usual + control).transformed("log").fit(before).effect(after)
print(effect.summary())

output = HERE / "output"
output.mkdir(exist_ok=True)
effect.plot().savefig(output / "intervention_effect.png")
print(f"\nThe picture is in {output}")
