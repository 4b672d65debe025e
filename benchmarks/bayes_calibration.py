"""Simulation-based calibration (Talts and others, 2018).

    python benchmarks/bayes_calibration.py [level] [trend] [var] [--runs 500]

Parameters are drawn from the priors, and data from the model. If the sampler is right, the rank of
each true value among its posterior's draws is uniform. So is that of the true log-likelihood, which
also shows a sampler that ignores the data. Every run counts, whether it converged or not.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ssdsl as ss

CHAINS, DRAWS, THINNING, BINS = 2, 245, 10, 10  # 49 draws are kept, which gives 50 ranks


def level():
    priors = {"level.var": stats.gamma(1.5, scale=0.3), "noise.var": stats.lognorm(0.7)}
    return ss.LocalLevel() + ss.MeasurementNoise(), priors, 40, lambda params: True


def trend():
    priors = {
        "trend.level_var": stats.halfnorm(scale=0.3),
        "trend.slope_var": stats.invgamma(3, scale=0.03),
        "ar.phi1": stats.norm(0.6, 0.5),
        "ar.phi2": stats.norm(-0.3, 0.4),
        "ar.var": stats.gamma(4, scale=0.25),
    }

    def is_valid(params):
        return np.abs(np.roots([1, -params["ar.phi1"], -params["ar.phi2"]])).max() < 1

    return ss.LocalLinearTrend() + ss.AR(2), priors, 60, is_valid


def var():
    lags = [f"var.phi1[{row},{column}]" for row in "ab" for column in "ab"]
    priors = {name: stats.norm(0.4 * (name[-2] == name[-4]), 0.4) for name in lags}
    priors |= {f"var.var[{series}]": stats.invgamma(4, scale=3) for series in "ab"}
    priors["var.cov[a,b]"] = stats.norm(0.2, 0.5)

    def is_valid(params):
        roots = np.linalg.eigvals(np.reshape([params[name] for name in lags], (2, 2)))
        room = params["var.var[a]"] * params["var.var[b]"] - params["var.cov[a,b]"] ** 2
        return np.abs(roots).max() < 1 and room > 0

    return ss.VAR(["a", "b"]), priors, 40, is_valid


def from_priors(priors, is_valid, rng):
    while True:
        params = {name: float(prior.rvs(random_state=rng)) for name, prior in priors.items()}
        if is_valid(params):
            return params


def calibrate(case, runs: int) -> None:
    (model, priors, n, is_valid), rng = case(), np.random.default_rng(0)
    ranks, diverged = [], 0
    for run in range(runs):
        truth = from_priors(priors, is_valid, rng)
        y = model.simulate(n, truth, seed=rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ss.ConvergenceWarning)
            fit = model.fit(y, method=ss.Bayes(priors, DRAWS, CHAINS, seed=run))
        draws = fit.draws.iloc[THINNING - 1 :: THINNING]
        value = fit._conditioned.likelihood.value  # `model.loglike` would read the data each time
        truth = pd.Series(truth)[draws.columns]
        lower = sum(value(theta) < value(truth.to_numpy()) for theta in draws.to_numpy())
        ranks.append({**(draws < truth).sum(), "log-likelihood": lower})
        diverged += fit._sample.diverging.any()
    bins = pd.DataFrame(ranks) * BINS // (len(draws) + 1)
    counts = pd.DataFrame({name: np.bincount(bins[name], minlength=BINS) for name in bins}).T
    counts["p_value"] = stats.chisquare(counts, axis=1).pvalue.round(3)
    print(f"{case.__name__}: {runs} data sets of {n} periods, {diverged} with a divergence")
    print(counts.to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (level, trend, var)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--runs", type=int, default=500)
    options = parser.parse_args()
    for name in options.cases:
        calibrate(cases[name], options.runs)
