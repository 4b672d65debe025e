"""Random SEMs: the fits that must agree with one another, and polychoric correlations against a
direct maximum of each pair's likelihood."""

import itertools
import warnings

import numpy as np
import pandas as pd
from pytest import approx
from scipy import integrate, optimize, stats

import ssdsl as ss

NAMES = [f"y{k}" for k in range(6)]
EXTRAS = ["g ~ f", "f ~ x", "y1 ~~ y4", "y5 ~ x", "g =~ y2"]


def random_sem(rng):
    """A text, and rows from it with errors that are not normal, in units of any size."""
    extras = rng.choice(EXTRAS, rng.integers(4), replace=False)
    text = "; ".join(["f =~ y0 + y1 + y2", "g =~ y3 + y4 + y5", *extras])
    sem = ss.SEM.from_text(text)
    params = {name: rng.uniform(0.2, 0.4) for name in sem.parameters}
    params |= {x: rng.uniform(0.8, 1.2) for x in params if "=~" in x or len({*x.split()}) == 2}
    rows = sem.simulate(pd.DataFrame({"x": rng.normal(3, 1, 400)}), params, rng)
    rows[NAMES] += rng.exponential(0.5, (400, 6))
    return text, rows * 10.0 ** rng.integers(-3, 4, rows.shape[1])


def rectangle(a, b, rho):
    def strip(z):
        return stats.norm._pdf(z) * -np.diff(stats.norm._sf((b - rho * z) / (1 - rho**2) ** 0.5))[0]

    return integrate.quad(strip, *a, epsabs=0, epsrel=1e-7)[0]


def polychoric(first, second, most=0.9):
    counts = pd.crosstab(first, second).to_numpy()
    a, b = (
        stats.norm.ppf(np.r_[0, x.value_counts().sort_index().cumsum() / x.count()])
        for x in (first, second)
    )

    def deviance(rho):
        cells = np.argwhere(counts)
        return -sum(
            counts[i, j] * np.log(rectangle(a[i : i + 2], b[j : j + 2], rho)) for i, j in cells
        )

    return optimize.minimize_scalar(deviance, bounds=(-most, most), options={"xatol": 1e-6}).x


def check_sems(seed):
    """False if a variance ends on its bound, where the fits need not agree in their errors."""
    rng = np.random.default_rng(seed)
    text, rows = random_sem(rng)
    sem = ss.SEM.from_text(text)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fit, matched = sem.fit(rows), sem.fit(rows, "als")
    if heard:
        return False
    from_moments = sem.fit(ss.Covariance(rows.cov(), len(rows), rows.mean()))
    assert (abs(from_moments.params - fit.params) < 2e-3 * fit.std_errors).all()
    if not sem.exogenous[1:]:  # or else ML adds the slopes' misfit to the covariance that it fits
        assert (abs(matched.params - fit.params) < 2e-3 * fit.std_errors).all()
    assert from_moments.indices.tolist() == approx(fit.indices.tolist(), rel=1e-5, abs=1e-5)
    assert from_moments.std_errors.tolist() == approx(fit.std_errors.tolist(), rel=1e-3)

    # Copies of a row that share its cluster add nothing to what is known.
    twice = pd.concat([rows.assign(unit=rows.index)] * 2, ignore_index=True)
    clustered, share = ss.SEM.from_text(text, cluster="unit"), len(rows) / (len(rows) - 1)
    robust = clustered.fit(twice).robust
    assert (robust.std_errors**2).tolist() == approx(
        (share * fit.robust.std_errors**2).tolist(), rel=2e-3
    )
    assert robust.indices.chi2_scaled * share == approx(fit.robust.indices.chi2_scaled, rel=1e-3)
    assert clustered.fit(twice, "als").std_errors.tolist() == approx(
        matched.std_errors.tolist(), rel=2e-3
    )

    ordered = rng.choice(NAMES, 3, replace=False).tolist()
    for name in ordered:
        shares = np.sort(rng.choice([0.15, 0.3, 0.5, 0.7, 0.85], rng.integers(1, 4), replace=False))
        codes = pd.Series(np.digitize(rows[name], rows[name].quantile(shares)))
        rows[name] = codes.mask(rng.random(len(rows)) < 0.1)
    signs = [np.sign(x[:, None] - x) for x in rows[ordered].to_numpy().T]
    if any(
        not ((a * b < 0).any() and (a * b > 0).any()) for a, b in itertools.combinations(signs, 2)
    ):
        return False  # two items never disagree, which is refused as a correlation of 1
    pair = ss.SEM.from_text(" ~~ ".join(ordered[:2]), ordered=ordered).fit(rows)
    assert pair.params.iloc[0] == approx(polychoric(*(rows[x] for x in ordered[:2])), abs=1e-4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Heywood")
        items = ss.SEM.from_text(text, ordered=ordered).fit(rows)
    variances = pd.Series(items.model.implied_cov(items.params).diagonal(), items.model.observed)
    assert items.converged
    assert variances[ordered].tolist() == approx([1, 1, 1])
    return True
