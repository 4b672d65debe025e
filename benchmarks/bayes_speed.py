"""Effective draws a second for the Nile's local level, beside pymc-extras with the same priors.

    python benchmarks/bayes_speed.py [--peer PYTHON] [--runs 5]

`--peer` is the Python of an environment with pymc-extras and nutpie, which may be this one. Times
are CPU seconds of all threads, for four chains of 1,000 draws. They leave out imports and
compilation. Ours are of the whole `fit`; the peer's are of its sampling alone.
"""

import argparse
import json
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

NILE = pd.read_csv(Path(__file__).resolve().parent.parent / "examples/data/nile.csv").flow
NAMES = ("level.var", "noise.var")


def timed(function, *args, **options):
    cpu, wall = time.process_time(), time.perf_counter()
    found = function(*args, **options)
    return found, {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}


def measures(trace) -> dict:
    import arviz

    draws = [trace.posterior[name].to_numpy() for name in NAMES]
    return {
        "ess": min(float(arviz.ess(x)) for x in draws),
        "divergences": int(trace.sample_stats.diverging.sum()),
        **{name: float(x.mean()) for name, x in zip(NAMES, draws, strict=True)},
    }


def ours(runs: int) -> dict:
    from scipy import stats

    import ssdsl as ss

    model = ss.LocalLevel() + ss.MeasurementNoise()
    priors = {"level.var": stats.invgamma(3, scale=4000), "noise.var": stats.lognorm(1, scale=1e4)}
    fits = [timed(model.fit, NILE, ss.Bayes(priors, seed=seed)) for seed in range(runs + 1)]
    rows = [times | measures(fit.to_arviz()) for fit, times in fits[1:]]
    medians = {key: statistics.median(row[key] for row in rows) for key in rows[0]}
    worst = {"divergences": max(row["divergences"] for row in rows)}
    return medians | worst | {"set-up": fits[0][1]["cpu"]}


def peer() -> dict:
    import nutpie
    import pymc as pm
    from pymc_extras.statespace import structural

    level = structural.LevelTrend(order=1, innovations_order=1, name="level")
    space = (level + structural.MeasurementError(name="noise")).build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        level_var = pm.InverseGamma("level.var", alpha=3, beta=4000)
        noise_var = pm.LogNormal("noise.var", mu=np.log(1e4), sigma=1)
        pm.Deterministic("sigma_level", level_var[None] ** 0.5)
        pm.Deterministic("sigma_noise", noise_var**0.5)
        pm.Data("initial_level", np.array([1000.0]))
        pm.Data("P0", np.array([[1e7]]))  # about diffuse
        space.build_statespace_graph(NILE.to_numpy(float)[:, None])
    compiled, compiling = timed(nutpie.compile_pymc_model, model)
    trace, times = timed(nutpie.sample, compiled, draws=1000, chains=4, seed=0, progress_bar=False)
    return times | measures(trace) | {"set-up": compiling["cpu"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--as-peer", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_peer:
        print(json.dumps(peer()))
        return
    rows = {"ssdsl": ours(options.runs)}
    if options.peer:
        output = subprocess.check_output([options.peer, __file__, "--as-peer"], text=True)
        rows["pymc-extras"] = json.loads(output.splitlines()[-1])
    table = pd.DataFrame(rows).T
    table["ess a second"] = table.ess / table.cpu
    table["ratio"] = table["ess a second"].iloc[0] / table["ess a second"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
