"""The covariances of estimates, against closed forms and the oracle's curvature."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from tests.results.oracle import Oracle, Table


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("one_unit", [False, True])
def test_a_variance_alone(scale, one_unit):
    y = scale * np.random.default_rng(0).standard_t(6, 80)
    frame = pd.DataFrame({"y": y, "t": range(80), "unit": "p"})
    fit = ss.MeasurementNoise().fit(ss.Data(frame, "y", "t", "unit" if one_unit else None))
    v = np.mean(y**2)
    hessian, outer = 2 * v**2 / 80, np.sum(((y**2 - v) / (2 * v**2)) ** 2)
    found = [fit.cov(kind).iloc[0, 0] for kind in ("hessian", "opg", "sandwich")]
    assert found == approx([hessian, 1 / outer, hessian**2 * outer], rel=1e-4, abs=0)


@pytest.mark.parametrize("kind", ["diffuse", "marginal", "profile"])
def test_a_panel_clusters_the_scores_of_its_own_likelihood(kind):
    model = ss.AR(1, var=1, initial="diffuse") + ss.MeasurementNoise()
    frame = pd.DataFrame({"unit": np.repeat(range(5), 12), "t": np.tile(range(12), 5)})
    frame["a"] = model.simulate(
        ss.Data(frame, time="t", unit="unit"), {"ar.phi1": 0.8, "noise.var": 2}, 0, {"ar.value": 9}
    ).to_numpy()
    table = Table(frame, unit="unit")
    fit = model.fit(table.data(), likelihood=kind)

    def by_unit(move):
        units = (table.where(frame["unit"] == k) for k in range(5))
        return np.array([Oracle(model, one, fit.params + move).loglike(kind) for one in units])

    h, centre = 1e-4 * np.eye(2), by_unit(0).sum()
    up, down = (np.array([by_unit(sign * move) for move in h]) for sign in (1, -1))
    scores, curves = (up - down) / 2e-4, (up + down).sum(axis=1) - 2 * centre
    mixed = ((by_unit(h.sum(0)) + by_unit(-h.sum(0))).sum() - 2 * centre - curves.sum()) / 2
    inverse = np.linalg.inv(np.array([[curves[0], mixed], [mixed, curves[1]]]) / -1e-8)
    outer = scores @ scores.T
    assert fit.cov().to_numpy() == approx(inverse, rel=1e-3)
    assert fit.cov("opg").to_numpy() == approx(np.linalg.inv(outer), rel=1e-3)
    assert fit.cov("sandwich").to_numpy() == approx(inverse @ outer @ inverse, rel=1e-3)
