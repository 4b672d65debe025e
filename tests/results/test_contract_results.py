"""Every result in every situation, against the model's own definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssdsl as ss
from tests.results.oracle import FLAT, Oracle
from tests.results.situations import NAMES, assert_close, oracle_of, result_of, situation

pytestmark = pytest.mark.parametrize("name", NAMES)
BACKENDS = ("kalman", "sem")
LAGS = {"smoothed": None, "filtered": 0, "predicted": -1}


def results(name):
    return [result_of(name, backend) for backend in BACKENDS]


def test_likelihoods(name):
    model, table, params = situation(name)
    for kind in ("diffuse", "marginal", "profile"):
        # Under "profile", an ARIMA's differencing states stay diffuse.
        expected = oracle_of(name).loglike(
            "diffuse" if (name, kind) == ("arima", "profile") else kind
        )
        for backend in BACKENDS:
            if expected is None:
                with pytest.raises(ss.ModelError, match="profile"):
                    model.loglike(table.data(), params, backend, kind)
            else:
                assert_close(model.loglike(table.data(), params, backend, kind), expected)


def test_states_and_coefficients(name):
    oracle = oracle_of(name)
    m, both = oracle.states.shape[1], np.hstack([oracle.states, oracle.coefficients])
    for kind, lag in LAGS.items():
        expected = oracle.as_of(both, lag)[:, oracle.opens]
        for result in results(name):
            assert_close(result.states(kind), expected[..., :m])
            assert_close(result.coefficient_paths(kind), expected[..., m:])
    expected = oracle.as_of(oracle.states, 2)[:, oracle.opens]
    for result in results(name):
        assert_close(result.states(lag=2), expected)


def test_last_coefficients(name):
    oracle = oracle_of(name)
    for found in (result.coefficients for result in results(name)):
        lasts = [oracle.t.argmax()]
        if found.index.nlevels == 2:
            lasts = np.flatnonzero(~oracle.rows.duplicated("_unit", keep="last"))
        mean, var = oracle.given(oracle.coefficients[lasts])
        assert_close([found["estimate"], found["std_error"] ** 2], [mean, var])


def test_revisions(name):
    oracle = oracle_of(name)
    at, expected = np.unique(oracle.t)[2], []
    for anchor in np.flatnonzero(oracle.opens & (oracle.t == at)):
        for t in oracle.t[oracle.opens & (oracle.unit == oracle.unit[anchor]) & (oracle.t >= at)]:
            seen = oracle.seen & (oracle.t <= t)[:, None]
            expected.append(oracle.given(oracle.states[anchor], seen))
    assert_close(result_of(name).revisions(at), np.swapaxes(expected, 0, 1))


def test_components(name):
    oracle = oracle_of(name)
    terms, target = [term.name for term in oracle.block.terms], oracle.table.target
    for kind, lag in LAGS.items():
        expected = oracle.shown(oracle.as_of(oracle.effects, lag))
        for result in results(name):
            found = result.components(kind)
            pairs = [c if len(target) > 1 else (target[0], c) for c in found.mean.columns]
            places = np.array([(terms.index(c), target.index(s)) for s, c in pairs]).T
            assert_close(found, expected[:, :, *places])


def test_predictions_and_interpolation(name):
    oracle = oracle_of(name)
    predicted = oracle.shown(oracle.as_of(oracle.cells, -1))
    for result in results(name):
        assert_close(result.predict(), predicted)
        assert_close(result.interpolate(), oracle.shown(oracle.given(oracle.signal)))


def test_labels(name):
    oracle, result = oracle_of(name), result_of(name)
    table, keys = oracle.table, oracle.rows.loc[oracle.opens, ["_unit", "t"]]
    periods = pd.MultiIndex.from_frame(keys) if table.unit else pd.Index(keys["t"])
    periods = periods.set_names([table.unit, "t"] if table.unit else "t")
    for found in (result.states().mean, result.coefficient_paths().var):
        pd.testing.assert_index_equal(found.index, periods, "equiv")
    assert tuple(result.states().mean.columns) == result.model.system.states
    rows = table.frame.index if table.repeated else periods
    series = [result.predict().mean, result.interpolate().var, result.residuals()]
    for found in (*series, result.components().mean, result.residuals("auxiliary")):
        pd.testing.assert_index_equal(found.index, rows, "equiv")
    for found in series:
        assert tuple(found.columns if len(table.target) > 1 else [found.name]) == table.target


def test_one_step_residuals(name):
    oracle = oracle_of(name)
    errors, variances = oracle.sequential()
    raw = oracle.y - oracle.as_of(oracle.cells, -1)[0]
    standardized = errors / np.sqrt(variances)
    symmetric = standardized.copy()
    for row in np.flatnonzero(oracle.opens):
        now = (oracle.t == oracle.t[row]) & (oracle.unit == oracle.unit[row])
        cells = oracle.seen & now[:, None]
        if cells.any() and not np.isnan(raw[cells]).any():
            R = oracle.spread(
                oracle.cells[cells], oracle.seen & (oracle.t < oracle.t[row])[:, None]
            )[1]
            values, vectors = np.linalg.eigh(R @ R.T)
            symmetric[cells] = vectors / np.sqrt(values) @ vectors.T @ raw[cells]
    expected = [standardized, np.where(np.isnan(raw), errors, raw), symmetric]
    for result in results(name):
        found = [result.residuals(kind) for kind in ("standardized", "raw", "symmetric")]
        assert_close(found, oracle.shown(np.array(expected)))


def test_auxiliary_residuals(name):
    oracle = oracle_of(name)
    block, p = oracle.block, oracle.y.shape[1]
    shocks = dict(zip(block.states, oracle.shocks.swapaxes(0, 1), strict=True))
    for s, series in enumerate(oracle.table.target):
        noisy = {t.name: at for at, t in enumerate(block.terms) if (s, s) in t.H}
        suffix = f"[{series}]" * (p > 1)
        shocks |= {term + suffix: oracle.noises[:, at, s] for term, at in noisy.items()}
        shocks["+".join(noisy) + suffix] = oracle.noises[:, list(noisy.values()), s].sum(axis=1)
    for result in results(name):
        for label, found in result.residuals("auxiliary").items():
            mean, var = oracle.given(shocks[label])
            explained = (shocks[label] ** 2).sum(axis=1) - var
            ratio = mean / np.sqrt(np.where(explained > 1e-10, explained, np.nan))
            expected, defined = oracle.shown(np.array([ratio, ~np.isnan(shocks[label][:, 0])]))
            assert_close(found[defined == 1], expected[defined == 1], 1e-5)


def with_future(table, steps):
    """The table with `steps` more periods for each unit, and which rows those are."""
    frame, rng = table.frame, np.random.default_rng(1)
    lasts = frame.sort_values("t").groupby(table.unit or (lambda _: 0)).tail(1)
    ahead = pd.concat(
        [lasts.assign(t=lasts["t"] + k + 1) for k in range(steps)] * (1 + table.repeated)
    )
    ahead = ahead.sort_values([table.unit or "t", "t"]).set_axis(1000 + np.arange(len(ahead)))
    ahead[list(table.target)], ahead["season"] = np.nan, 1 + ahead["t"] % 3 / 2
    ahead["x"], ahead["u"] = rng.normal(size=(2, len(ahead)))
    ahead["w"] = rng.uniform(0.5, 2, len(ahead))
    return replace(table, frame=pd.concat([frame, ahead])), ahead.drop(columns=list(table.target))


def needs_exog(model, table):
    return set(model._structure.inputs) - set(model._structure.timed) or table.repeated


def test_forecast(name):
    model, table, params = situation(name)
    whole, ahead = with_future(table, 3)
    oracle = Oracle(model, whole, params)
    rows = np.flatnonzero(oracle.rows["_given"] >= len(table.frame))
    expected = oracle.given(oracle.signal[rows])
    needed = needs_exog(model, table)
    for result in results(name):
        found = result.forecast(3, ahead if needed else None)
        assert_close(found, expected)
        keys = ahead.set_index([table.unit, "t"] if table.unit else "t")
        pd.testing.assert_index_equal(
            found.mean.index, (ahead if table.repeated else keys).index, "equiv"
        )


def assert_draws_follow(draws, mean, R):
    """Mixtures of all the values, over all periods, must be standard normal."""
    known, rng = ~np.isnan(mean), np.random.default_rng(2)
    assert (np.isnan(draws) == ~known).all()
    errors, R = draws[:, known] - mean[known], R[known]
    U, s, _ = np.linalg.svd(R, full_matrices=False)
    U, s = U[:, s > 1e-6], s[s > 1e-6]
    assert np.abs(errors - errors @ U @ U.T).max(initial=0) < 1e-5  # exact constraints hold
    white, n = errors @ U / s, len(draws)
    white = white if len(s) < 60 else white @ np.linalg.qr(rng.normal(size=(len(s), 60)))[0]
    assert np.abs(white.mean(axis=0)).max(initial=0) < 5 / n**0.5
    assert np.abs(white.T @ white / n - np.eye(white.shape[1])).max(initial=0) < 7 / n**0.5


def test_sample_states(name):
    oracle = oracle_of(name)
    # Where a cell fixes an unknown exactly, the Kalman smoother leaves it 1e-9 of a variance.
    for backend in ("sem",) if name == "exact start" else BACKENDS:
        result = result_of(name, backend)
        assert_draws_follow(
            result.sample_states(3000, 0), *oracle.spread(oracle.states[oracle.opens])
        )


def test_simulate(name):
    """A draw lies where the model puts it, and its shocks are as large as they should be."""
    model, table, params = situation(name)
    if "absent" in name:
        pytest.skip("Nothing can be drawn for rows whose inputs are missing.")
    oracle, squares, count = oracle_of(name), 0, 0
    cells = oracle.shown(oracle.cells[None])[0]
    seen = oracle.shown(oracle.seen[None])[0]
    functions = np.vstack([cells[seen], *oracle.states[oracle.opens]])
    U, s, _ = np.linalg.svd(functions[:, FLAT:-1], full_matrices=False)
    U, s = U[:, s > 1e-6], s[s > 1e-6]
    for seed in range(4):
        y, states = model.simulate(table.data(), params, seed, states=True)
        drawn = np.r_[np.reshape(y.to_numpy(), seen.shape)[seen], states.to_numpy().ravel()]
        errors = drawn - functions[:, -1]
        assert_close(U @ (U.T @ errors), errors, 1e-6)
        squares, count = squares + ((errors @ U / s) ** 2).sum(), count + len(s)
    assert abs(squares - count) < 4 * np.sqrt(2 * count)


@pytest.mark.parametrize("kind", ["diffuse", "marginal", "profile"])
def test_updates_equal_conditioning_on_all(name, kind):
    model, table, params = situation(name)
    if (expected := oracle_of(name).loglike(kind)) is None:
        pytest.skip(f"The model has no {kind} likelihood; test_likelihoods checks the refusal.")
    t, whole = table.frame["t"], result_of(name)
    first, second = np.unique(t)[[len(set(t)) * 6 // 10, len(set(t)) * 8 // 10]]
    backend = "sem" if kind == "marginal" else "kalman"
    result = model.condition(table.where(t < first).data(), params, backend, kind)
    for kept in ((t >= first) & (t < second), t >= second):
        result = result.update(table.frame[kept]) if kept.any() else result
    assert_close(result.loglike, expected)
    assert result.nobs == whole.nobs
    if kind == "diffuse":
        ahead = with_future(table, 2)[1] if needs_exog(model, table) else None
        for ask in (ss.Result.states, ss.Result.predict, lambda r: r.forecast(2, ahead)):
            pd.testing.assert_frame_equal(
                ask(result).to_frame(), ask(whole).to_frame(), check_like=True, atol=1e-8
            )
