"""Emotional inertia in simulated diaries: each person's mood has its own persistence."""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
PEOPLE, DAYS = 60, 70
person, day = np.divmod(np.arange(PEOPLE * DAYS), DAYS)
rows = pd.DataFrame({"person": person, "day": day, "mood": 0.0})

alike = ss.Intercept() + ss.RandomEffect() + ss.AR(1)
model = alike.vary("ar.phi1")
truth = {"effect.var": 1, "ar.phi1": 0.4, "ar.var": 0.5, "unit_var[ar.phi1]": 0.4}
mood = 5 + model.simulate(ss.Data(rows, "mood", "day", "person"), truth, seed=0).to_numpy()
mood[np.random.default_rng(0).random(len(mood)) < 0.15] = np.nan  # days that were skipped
diaries = ss.Data(rows.assign(mood=mood), "mood", "day", "person")

fit = model.fit(diaries)
print(fit.summary(), end="\n\n")
print("All alike:", fit.lr_test(model.restrict({"unit_var[ar.phi1]": 0}).fit(diaries)))

output = HERE / "output"
output.mkdir(exist_ok=True)
fit.unit_params.plot().savefig(output / "inertia.png")
print(f"\nThe picture is in {output}")
