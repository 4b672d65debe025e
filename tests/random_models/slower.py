"""Slower series, dated in any way and read from files, against dense Gaussian algebra."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pytest import approx
from scipy import linalg, stats

import ssdsl as ss

SLOWER = {"QS": 3, "QE": 3, "BQS": 3, "BQE": 3, "YS": 12, "BYE": 12}
DIALECTS = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}]


def through_a_file(values, freq, rng):
    dates = pd.date_range("2001", periods=len(values), freq=freq, name="date")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.csv"
        pd.Series(values, dates, name="value").to_csv(path, **rng.choice(DIALECTS))
        return ss.Data(path).frame.set_index("date").value


def check_slower(seed):
    rng = np.random.default_rng(seed)
    freq, way = str(rng.choice(list(SLOWER))), str(rng.choice(["sum", "mean", "last"]))
    count, n = SLOWER[freq], int(rng.integers(4, 9))
    fast, slow, phi = rng.normal(size=n * count), rng.normal(size=n), rng.uniform(-0.9, 0.9)
    columns = {
        "fast": through_a_file(fast, str(rng.choice(["MS", "ME", "BMS", "BME"])), rng),
        "slow": through_a_file(slow, freq, rng),
    }
    model = ss.AR(1).on("fast", "slow")
    params = {name: phi if "phi" in name else 1 for name in model.parameters}
    result = model.condition(ss.Data(columns, aggregate={"slow": way}), params)

    weights = {"sum": np.ones(count), "mean": np.ones(count) / count, "last": np.eye(count)[-1]}
    W = np.kron(np.eye(n), weights[way])
    cov = linalg.toeplitz(phi ** np.arange(n * count)) / (1 - phi**2)
    joint = stats.multivariate_normal(cov=linalg.block_diag(cov, W @ cov @ W.T))
    assert result.loglike == approx(joint.logpdf(np.append(fast, slow)))
    assert result.nowcast("slow", columns["slow"].index[1]).mean.iloc[0] == approx(slow[1])
    return True
