"""Times VARs, a factor model and its news beside statsmodels, and prints a Markdown table.

    python benchmarks/multivariate.py [--series N] [--vars N] [WORKLOAD ...]

Each time includes building the model, and leaves out standard errors and the kernels' loading.
"first" is the first fit of that form of model, which includes all the symbolic work; "again" is
the median of later ones. "gain" is our log-likelihood less ours at statsmodels' estimates.
The peak is the process's so far, so it is ours only in the first row.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import resource
import statistics
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.tsa.api as tsa

import ssdsl as ss

WEIGHTS = [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3]  # Mariano and Murasawa (2003)
FACTORS, MONTHS, PERIODS = ["f", "g", "h"], 300, 200


def timed(call):
    before = time.process_time()
    return call(), time.process_time() - before


def report(name, ours, theirs, gain=None, repeats=3):
    """`ours` is timed first and again; `theirs` gives its answer, for `gain` to judge."""
    found, first = timed(ours)
    again = statistics.median(timed(ours)[1] for _ in range(repeats))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    other, peer = timed(theirs)
    if peer < 1:
        peer = statistics.median(timed(theirs)[1] for _ in range(9))
    cells = [f"{first:.3f}", f"{again:.3f}", f"{peer:.4g}", f"{peer / first:.3g}"]
    cells += [f"{peer / again:.3g}"]
    cells += [f"{gain(found, other):.2g}", f"{peak:.0f}"] if gain else ["", ""]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return found, other


def varma(rng, size, p, q=0, n=PERIODS):
    """Data, and the true Φ₁ … Φₚ and root of the covariance."""
    phi = rng.normal(size=(p, size, size)) * 0.3 / np.sqrt(size * p)
    phi[0] += 0.5 * np.eye(size)
    companion = np.vstack([np.hstack(list(phi)), np.eye((p - 1) * size, p * size)])
    shrink = min(1, 0.9 / np.abs(np.linalg.eigvals(companion)).max())
    phi *= shrink ** np.arange(1, p + 1)[:, None, None]
    root = np.linalg.cholesky(0.7 * np.eye(size) + 0.3)
    y = rng.normal(size=(n + 100, size)) @ root.T
    y[1:] += q * y[:-1] @ (0.4 * np.eye(size) + 0.1 * rng.normal(size=(size, size))).T
    for t in range(p, len(y)):
        y[t] += sum(phi[lag] @ y[t - 1 - lag] for lag in range(p))
    return pd.DataFrame(y[-n:], columns=[f"y{i}" for i in range(size)]), phi, root


def var_params(names, phi, theta, cov):
    pairs = [(i, j, f"[{a},{b}]") for i, a in enumerate(names) for j, b in enumerate(names)]
    params = {f"var.var[{a}]": cov[i, i] for i, a in enumerate(names)}
    params |= {f"var.cov{pair}": cov[i, j] for i, j, pair in pairs if i < j}
    for kind, matrices in (("phi", phi), ("theta", theta)):
        for lag, matrix in enumerate(matrices, 1):
            params |= {f"var.{kind}{lag}{pair}": matrix[i, j] for i, j, pair in pairs}
    return params


def beside_varmax(name, y, p, q):
    def gain(fit, other):
        ma = other.coefficient_matrices_vma if q else ()
        cov = other.filter_results.state_cov[..., 0]
        params = var_params(list(y), other.coefficient_matrices_var, ma, cov)
        return fit.loglike - fit.model.loglike(y, params)

    def theirs():
        return tsa.VARMAX(y, order=(p, q), trend="n").fit(disp=0, cov_type="none", maxiter=500)

    report(name, lambda: ss.VAR(list(y), p, q).fit(y), theirs, gain)


def var_with_gaps(options):
    y = varma(rng := np.random.default_rng(0), 6, 4)[0]
    beside_varmax("VAR(4), 6 series, 5% gaps", y.mask(rng.random(y.shape) < 0.05), 4, 0)


def var_with_moving_average(options):
    beside_varmax("VARMA(1,1), 3 series", varma(np.random.default_rng(0), 3, 1, 1)[0], 1, 1)


def var_without_gaps(options):
    y = varma(np.random.default_rng(0), 6, 4)[0].add_prefix("whole ")

    def gain(fit, other):
        params = var_params(list(y), other.coefs, (), other.sigma_u_mle.to_numpy())
        return fit.loglike - fit.model.loglike(y, params)

    ours, theirs = lambda: ss.VAR(list(y), 4).fit(y), lambda: tsa.VAR(y).fit(4, trend="n")
    report("VAR(4), no gaps, beside least squares", ours, theirs, gain, 9)


def large_var_in_levels(options):
    y = 100 + (varma(np.random.default_rng(0), 7, 1, n=500)[0] + 0.2).cumsum()

    def ours():
        fit = ss.VAR(list(y), 12, intercept=True, initial="conditional").fit(y)
        return fit.impulse_responses(48).var

    def theirs():
        return tsa.VAR(y).fit(12).irf(48).stderr(orth=True)

    report("VAR(12) in levels, 7 series, 48 steps of bands, beside least squares", ours, theirs)


def indicators(count):
    """Monthly series with a ragged edge, and quarterly growth."""
    rng = np.random.default_rng(0)
    factors = varma(rng, len(FACTORS), 1, n=MONTHS)[0].to_numpy()
    own, rho = rng.normal(size=(MONTHS, count + 1)), rng.uniform(0, 0.7, count + 1)
    for t in range(1, MONTHS):
        own[t] += rho * own[t - 1]
    y = factors @ rng.normal(size=(len(FACTORS), count + 1)) * 0.6 + own
    months = pd.period_range("2000-01", periods=MONTHS, freq="M")
    monthly = pd.DataFrame(y[:, :count], months, [f"x{i}" for i in range(count)])
    monthly.iloc[-1, ::2] = np.nan
    growth = np.convolve(y[:, count], WEIGHTS, "valid")[1::3][:-1]
    return monthly, pd.Series(growth, pd.period_range("2000Q2", periods=len(growth), freq="Q"))


def mixed(monthly, quarterly):
    return ss.Data({**monthly, "gdp": quarterly}, span={"gdp": WEIGHTS})


def factor_model(names, noise=False):
    anchors = dict(zip(names, np.eye(len(FACTORS)), strict=False))
    factors = ss.Factor(ss.VAR(FACTORS), {name: anchors.get(name) for name in names})
    return factors + (ss.MeasurementNoise() if noise else ss.AR(1))


def their_factor_model(monthly, quarterly, noise=False):
    frames = {"endog": monthly, "endog_quarterly": quarterly.to_frame("gdp")}
    frames["idiosyncratic_ar1"] = not noise
    return tsa.DynamicFactorMQ(**frames, factors=1, factor_multiplicities=3, standardize=False)


def factor_params(names, other):
    """Their estimates, with the factors turned to our anchors. Their weights are 3 times ours."""
    k, system = len(FACTORS), other.filter_results
    loadings, scale = system.design[:, :k, 0].copy(), np.append(np.ones(len(names) - 1), 3)
    turn = loadings[:k].copy()
    loadings = scale[:, None] * loadings @ np.linalg.inv(turn)
    phi = turn @ system.transition[:k, :k, 0] @ np.linalg.inv(turn)
    params = var_params(FACTORS, [phi], (), turn @ system.state_cov[:k, :k, 0] @ turn.T)
    for i, name in enumerate(names):
        own = f"eps_{'Q' if name == 'gdp' else 'M'}.{name}"
        params[f"ar.phi1[{name}]"] = other.params[f"L1.{own}"]
        params[f"ar.var[{name}]"] = other.params[f"sigma2.{name}"] * scale[i] ** 2
        if i >= k:
            pairs = zip(FACTORS, loadings[i], strict=True)
            params |= {f"factor.loading[{name},{factor}]": x for factor, x in pairs}
    return params


def factors_and_news(options):
    monthly, quarterly = indicators(options.series)
    names, earlier = [*monthly, "gdp"], monthly.iloc[:-1].copy()
    earlier.iloc[-1, ::2] = np.nan
    earlier.iloc[-2, :5] += 0.1

    def gain(fit, other):
        data = mixed(monthly, quarterly)
        return fit.loglike - fit.model.loglike(data, factor_params(names, other))

    fit, other = report(
        f"{options.series} monthly series and a quarterly one, 3 factors",
        lambda: factor_model(names).fit(mixed(monthly, quarterly)),
        lambda: their_factor_model(monthly, quarterly).fit(disp=0),
        gain,
        1,
    )

    def our_news():
        before = factor_model(names).condition(mixed(earlier, quarterly), fit.params)
        return before.news(mixed(monthly, quarterly), "gdp", monthly.index[-1])

    def their_news():
        before = their_factor_model(earlier, quarterly).smooth(other.params)
        when = {"impact_date": monthly.index[-1], "impacted_variable": "gdp"}
        return other.news(before, comparison_type="previous", **when)

    report("its news", our_news, their_news, repeats=1)


def factors_and_noise(options):
    monthly, quarterly = indicators(options.series)
    report(
        f"{options.series} monthly series and a quarterly one, 3 factors and white noise",
        lambda: factor_model([*monthly, "gdp"], noise=True).fit(mixed(monthly, quarterly)),
        lambda: their_factor_model(monthly, quarterly, noise=True).fit(disp=0),
    )


def coverage(options):
    """Of the 90% bands of orthogonal responses, by step, in VAR(2)s of 3 series."""
    rng, steps, hits = np.random.default_rng(0), 8, []
    for _ in range(options.vars):
        y, phi, root = varma(rng, 3, 2)
        truth = [0 * root, root]
        for _ in range(steps):
            truth.append(phi[0] @ truth[-1] + phi[1] @ truth[-2])
        truth = np.array(truth[1:]).swapaxes(1, 2).reshape(steps + 1, -1)
        lower, upper = ss.VAR(list(y), 2).fit(y).impulse_responses(steps).interval(0.9)
        hits.append(np.where(truth == 0, np.nan, (lower <= truth) & (truth <= upper)))
    by_step = ", ".join(f"{share:.1%}" for share in np.nanmean(hits, axis=(0, 2)))
    print(f"\n90% bands in {options.vars} VARs cover {np.nanmean(hits):.1%}; by step {by_step}")


WORKLOADS = {
    "factors": factors_and_news,
    "noise": factors_and_noise,
    "whole": var_without_gaps,
    "large": large_var_in_levels,
    "varma": var_with_moving_average,
    "gaps": var_with_gaps,
    "coverage": coverage,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--vars", type=int, default=500)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", message="Estimation of VARMA")
    small = varma(np.random.default_rng(1), 2, 1)[0]
    ss.VAR(list(small), q=1).fit(small).news(small + 1, "y0", PERIODS)
    print(
        "| Workload | First, s | Again, s | statsmodels, s | × first | × again | Gain | Peak MB |"
    )
    print("| --- |" + " ---: |" * 7)
    for workload in options.workloads:
        WORKLOADS[workload](options)
