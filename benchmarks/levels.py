"""Mixed models beside lme4, and a panel with a shared time effect beside one without.

    python benchmarks/levels.py [sleepstudy | penicillin | grouseticks | ratings | panel ...]

Both libraries fit a data frame with their defaults. A time is the median CPU time of the fits that
two seconds allow, after a first one. All but `panel` need Rscript with lme4.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

SECONDS = 2
NOISE = ss.MeasurementNoise()
TIMER = """
suppressMessages(library(lme4))
warm <- lmer(Yield ~ (1 | Batch), Dyestuff)
d <- read.csv("in.csv")
spent <- numeric()
while (sum(spent) < {seconds}) spent <- c(spent, sum(system.time(fit <- {call})[1:2]))
write.csv(data.frame(seconds = median(spent), loglike = c(logLik(fit))), "out.csv")
"""


def in_r(code, frame=None):
    """Runs code that reads in.csv and writes out.csv, and gives that table."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if frame is not None:
            frame.to_csv(folder / "in.csv", index=False)
        subprocess.run(["Rscript", "-e", code], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "out.csv", index_col=0).reset_index(drop=True)


def of_lme4(name):
    return in_r(f'write.csv(lme4::{name}, "out.csv")')


def intercepts(*groupings):
    return ss.Intercept() + sum(ss.RandomEffect(by=column) for column in groupings)


def sleepstudy():
    model = ss.Intercept() + ss.Regression("Days") + ss.RandomEffect([1, "Days"], by="Subject")
    call = "lmer(Reaction ~ Days + (Days | Subject), d)"
    return of_lme4("sleepstudy"), "Reaction", model + NOISE, call


def penicillin():
    call = "lmer(diameter ~ (1 | plate) + (1 | sample), d)"
    return of_lme4("Penicillin"), "diameter", intercepts("plate", "sample") + NOISE, call


def grouseticks():
    frame = of_lme4("grouseticks").astype({"YEAR": "category"})
    frame["HEIGHT"] = frame.cHEIGHT / 100
    model = intercepts("LOCATION", "BROOD", "INDEX") + ss.Regression(["YEAR", "HEIGHT"])
    formula = "TICKS ~ factor(YEAR) + HEIGHT + (1 | LOCATION) + (1 | BROOD) + (1 | INDEX)"
    return frame, "TICKS", model + ss.Poisson(), f"glmer({formula}, d, poisson)"


def ratings():
    """Simulated at the size of lme4's InstEval. A student hears lecturers near one place on a ring
    of departments, and three times in ten looks up to two departments further."""
    n, sizes = 73_421, {"student": 2972, "lecturer": 1128, "department": 14}
    rng, student = np.random.default_rng(0), np.arange(n) % sizes["student"]
    away = rng.integers(3, size=n) * (rng.random(n) < 0.3) + rng.random(n)
    place = (student / sizes["student"] + away / sizes["department"]) % 1
    frame = pd.DataFrame({"student": student, "lecturer": (place * sizes["lecturer"]).astype(int)})
    frame["department"] = frame.lecturer * sizes["department"] // sizes["lecturer"]
    frame["service"] = rng.integers(2, size=n)
    frame["y"] = 3.3 - 0.1 * frame.service + rng.normal(0, 1.2, n)
    for (column, size), spread in zip(sizes.items(), (0.33, 0.5, 0.1), strict=True):
        frame["y"] += rng.normal(0, spread, size)[frame[column]]
    call = "lmer(y ~ service + (1 | student) + (1 | lecturer) + (1 | department), d)"
    return frame, "y", intercepts(*sizes) + ss.Regression("service") + NOISE, call


def timed(model, frame, **roles):
    loglike, spent = model.fit(ss.Data(frame, **roles), progress=False).loglike, []
    while sum(spent) < SECONDS:
        began = time.process_time()
        model.fit(ss.Data(frame, **roles), progress=False)
        spent.append(time.process_time() - began)
    return np.median(spent), loglike


def beside_lme4(workload):
    frame, target, model, call = workload()
    ours, loglike = timed(model, frame, target=target)
    theirs = in_r(TIMER.format(seconds=SECONDS, call=call), frame).iloc[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{workload.__name__}: {1e3 * ours:.1f} ms, lme4 {1e3 * theirs.seconds:.0f} ms, "
        f"{theirs.seconds / ours:.1f} times; log-likelihood {loglike - theirs.loglike:+.5f} from "
        f"lme4's; peak so far {peak:.0f} MB"
    )


def panel(units=10_000, periods=20):
    rng = np.random.default_rng(0)
    errors, x = rng.normal(size=(2, units, periods))
    for t in range(1, periods):
        errors[:, t] += 0.5 * errors[:, t - 1]
    y = x + errors + rng.normal(size=(units, 1)) + rng.normal(0, 0.5, periods)
    unit, period = np.divmod(np.arange(y.size), periods)
    frame = pd.DataFrame({"unit": unit, "period": period, "x": x.ravel(), "y": y.ravel()})
    for own in (ss.AR(1), NOISE):
        model = ss.Intercept() + ss.Regression("x") + ss.RandomEffect() + own
        plain, shared = (
            timed(each, frame, target="y", time="period", unit="unit")[0]
            for each in (model, model + ss.AR(0, name="time").shared())
        )
        print(f"panel with {own}: {plain:.2f} s, shared {shared:.2f} s, {shared / plain:.1f} times")


if __name__ == "__main__":
    workloads = {x.__name__: x for x in (sleepstudy, penicillin, grouseticks, ratings)}
    for chosen in sys.argv[1:] or [*workloads, "panel"]:
        if chosen == "panel":
            panel()
        else:
            beside_lme4(workloads[chosen])
