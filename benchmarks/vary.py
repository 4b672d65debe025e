"""An AR(1) whose persistence varies, on 200 people by 100 days: python benchmarks/vary.py [SAMPLES]

It gives the CPU time of a fit beside the same model without `vary`, and how often the 95% interval
of the median person's coefficient covers the truth.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time

import numpy as np
import pandas as pd

import ssdsl as ss

PEOPLE, DAYS = 200, 100
TRUTH = {"effect.var": 1, "ar.phi1": 0.4, "ar.var": 1, "unit_var[ar.phi1]": 0.3}


def timed(model, data):
    began = time.process_time()
    return model.fit(data), time.process_time() - began


def main(samples=200):
    plain = ss.Intercept() + ss.RandomEffect() + ss.AR(1)
    model, (person, day) = plain.vary("ar.phi1"), np.divmod(np.arange(PEOPLE * DAYS), DAYS)
    rows, seconds, covered = pd.DataFrame({"person": person, "day": day, "y": 0.0}), [], 0
    for seed in range(samples):
        y = model.simulate(ss.Data(rows, "y", "day", "person"), TRUTH, seed).to_numpy()
        data = ss.Data(rows.assign(y=y + 3), "y", "day", "person")
        (fit, varying), (_, pooled) = timed(model, data), timed(plain, data)
        seconds.append((varying, pooled))
        covered += abs(fit.params["ar.phi1"] - TRUTH["ar.phi1"]) < 1.96 * fit.std_errors["ar.phi1"]
    varying, pooled = np.median(seconds, axis=0)
    print(f"{varying:.3f} s, {varying / pooled:.0f} times the {pooled:.4f} s without vary")
    print(f"The interval covers in {covered / samples:.1%} of {samples} samples.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
