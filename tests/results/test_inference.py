"""Derived quantities, bootstraps, signals, effects and shocks, against closed forms."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy import linalg, optimize, stats

import ssdsl as ss
from ssdsl.errors import warn
from ssdsl.optimize import hessian
from ssdsl.posteriors import responses
from ssdsl.posteriors.mixtures import at_each
from ssdsl.results.plots import shock_titles

DATA = Path(__file__).parents[2] / "examples" / "data"
RNG = np.random.default_rng(0)
LEVEL = ss.LocalLevel() + ss.MeasurementNoise()
WALK = pd.Series(RNG.normal(size=60).cumsum() + 2 * RNG.normal(size=60), name="sales")
ROWS = pd.DataFrame(RNG.normal(size=(40, 2)), columns=["u", "v w"]).assign(g=list("abcd") * 10)
ROWS["y"] = 1 + ROWS.u + 2 * ROWS["v w"] + RNG.normal(size=40)
DESIGN = np.c_[np.ones(40), ROWS[["u", "v w"]], pd.get_dummies(ROWS.g).iloc[:, 1:]].astype(float)
B, (SQUARES,) = np.linalg.lstsq(DESIGN, ROWS.y, rcond=None)[:2]
B_COV = SQUARES / 34 * np.linalg.inv(DESIGN.T @ DESIGN)
PAIR = pd.DataFrame(RNG.normal(size=(50, 2)), columns=["a", "b"])
FACTOR = pd.DataFrame(RNG.normal(size=(80, 1)) + RNG.normal(size=(80, 3)), columns=list("abc"))


def regression(**options):
    model = ss.Intercept() + ss.Regression(["u", "v w", "g"]) + ss.MeasurementNoise()
    return model.fit(ss.Data(ROWS, target="y"), **options)


def ends(estimate, level=0.95):
    return [end.item() for end in estimate.interval(level)]


@pytest.mark.parametrize("backend", ["kalman", "sem"])
def test_a_contrast_and_a_wald_test_are_those_of_least_squares(backend):
    fit = regression(backend=backend)
    gap = fit.derive("`v w` - u")
    assert [gap.mean.item(), gap.var.item()] == approx(
        [B[2] - B[1], B_COV[1, 1] + B_COV[2, 2] - 2 * B_COV[1, 2]], rel=1e-4
    )
    test = fit.wald_test("g", "`g[b]` - `g[c]`")  # the second follows from the first
    assert test[:2] == approx((B[3:] @ np.linalg.solve(B_COV[3:, 3:], B[3:]), 3), rel=1e-4)


def test_the_profile_of_a_ratio_of_coefficients_is_fiellers_interval():
    def excess(ratio):
        contrast = np.array([0, -ratio, 1, 0, 0, 0])
        t_squared = (contrast @ B) ** 2 / (contrast @ B_COV @ contrast)
        return 34 * np.log1p(t_squared / 34) - stats.chi2(1).ppf(0.95)

    expected = [optimize.brentq(excess, B[2] / B[1], far) for far in (0, 20)]
    assert ends(regression().derive("`v w` / u", "profile")) == approx(expected, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_profile_of_a_variance_has_a_closed_form(unit):
    fit, quantile = ss.MeasurementNoise().fit(unit * PAIR.a), stats.chi2(1).ppf(0.9)
    shares = [
        optimize.brentq(lambda x: 50 * (np.log(x) + 1 / x - 1) - quantile, 1, far)
        for far in (0.1, 9)
    ]
    expected = unit * np.sqrt(np.mean(PAIR.a**2) * np.array(shares))
    assert ends(fit.derive("sqrt(noise.var)", "profile"), 0.9) == approx(expected, rel=1e-3)


def test_a_profile_that_never_falls_far_enough_says_so():
    noise = LEVEL.fit(PAIR.b - PAIR.b.shift().fillna(0) / 2)
    assert noise.params["level.var"] == 0 and np.isnan(noise.derive("level.var").var.item())
    with pytest.warns(UserWarning, match="never falls far enough"):
        lower, upper = ends(noise.derive("level.var / noise.var", "profile"))
    with pytest.warns(UserWarning, match="never falls far enough"):
        inverse = ends(noise.derive("noise.var / level.var", "profile"))
    assert lower == 0 < upper < 1 and inverse == approx([1 / upper, np.inf], rel=1e-2)


@pytest.mark.filterwarnings("ignore:The profile likelihood")
@pytest.mark.parametrize("seed", [14, 61, 188])
def test_a_steep_profile_from_a_bound_ends_where_the_test_rejects(seed):
    y = LEVEL.simulate(100, {"level.var": 0.01, "noise.var": 1}, seed)
    fit = LEVEL.fit(y)
    upper = ends(fit.derive("level.var / noise.var", "profile"))[1]
    restricted = LEVEL.restrict({"level.var": upper * LEVEL.symbols["noise.var"]}).fit(y)
    assert fit.params["level.var"] == 0
    assert fit.lr_test(restricted).p_value == approx(0.05, rel=1e-3)


def test_an_sems_labels_paths_and_definitions_have_names():
    fit = ss.SEM.from_text("f =~ a + l*b + c; twice := 2*l").fit(FACTOR)
    derived = fit.derive({"defined": "twice", "path": "2 * `f =~ b`", "label": "2*l"})
    assert derived.var.tolist() == approx([4 * fit.std_errors["l"] ** 2] * 3)
    assert ends(fit.derive("l", "profile"))[0] < fit.params["l"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.derive("noise.vr"), "Did you mean 'noise.var'"),
        (lambda fit: fit.derive("noise.var[-1]"), "no lag"),
        (lambda fit: fit.derive("noise.var +"), "Expected a name"),
        (lambda fit: fit.derive("1; 2"), "Expected an operator"),
        (lambda fit: fit.derive(""), "empty"),
        (lambda fit: fit.derive({}), "at least one"),
        (lambda fit: fit.derive(3), "text or a sympy"),
        (lambda fit: fit.derive("__import__('os')"), "no such function"),
        (lambda fit: fit.derive("noise.var", "exact"), "Unknown method"),
        (lambda fit: fit.wald_test(), "at least one"),
        (lambda fit: fit.wald_test("1"), "no standard error"),
        (lambda fit: fit.wald_test("noise.var", "noise.var - 1"), "contradict"),
        (lambda fit: fit.signal("y * level"), "must be linear"),
        (lambda fit: fit.signal("y[+1]"), r"x\[-1\]"),
        (lambda fit: fit.signal("y[-99999]"), "limit"),
        (lambda fit: fit.bootstrap(1), "at least 2"),
        (lambda fit: fit.bootstrap(10**9), "limit"),
        (lambda fit: fit.impulse_responses(2, "long_run"), "unit root"),
        (lambda fit: fit.shocks("long"), "long_run"),
        (lambda fit: fit.variance_decomposition(2, False), "orthogonal"),
        (lambda fit: fit.effect([np.nan]), "no observations"),
        (lambda fit: fit.effect(WALK), "later"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ss.SSDSLError, match=cause):
        call(LEVEL.fit(WALK))


def test_a_varying_coefficient_is_no_constant():
    model = ss.Regression("u", varying=True) + ss.MeasurementNoise()
    with pytest.raises(ss.ModelError, match="varies over time"):
        model.fit(ss.Data(ROWS, target="y")).derive("u")


def test_the_bootstrap_of_a_variance_is_chi_squared(tmp_path):
    fit = (ss.Intercept() + ss.MeasurementNoise()).fit(PAIR.a)
    boot = fit.bootstrap(2000)
    assert (
        stats.kstest(49 * boot.draws["noise.var"] / fit.params.item(), stats.chi2(49).cdf)[1] > 0.01
    )
    assert boot.derive("noise.var").mean.item() == approx(boot.draws["noise.var"].mean())
    boot = fit.bootstrap(8)
    for result in (boot, boot.update([1.0])):
        result.save(tmp_path / "boot.json")
        for kept in (ss.load(tmp_path / "boot.json"), pickle.loads(pickle.dumps(result))):
            assert kept.params.equals(fit.params)
            assert kept.forecast(1).var.item() == approx(result.forecast(1).var.item())


def test_draws_that_cannot_be_fitted_are_counted():
    fit = ss.SEM.from_text("a ~ b + rare").fit(FACTOR.assign(rare=np.eye(80)[0]))  # often all zero
    with pytest.warns(UserWarning, match=r"\d+ of the 20 bootstrap draws could not be fitted"):
        boot = fit.bootstrap(20)
    assert f"{20 - len(boot.draws)} more draws" in str(boot.summary())


def test_an_sem_resamples_its_rows():
    fit = ss.SEM.from_text("a ~ s*b").fit(FACTOR)
    boot = fit.bootstrap(150)
    assert boot.std_errors["s"] == approx(fit.cov("sandwich").loc["s", "s"] ** 0.5, rel=0.2)
    row = boot.table.set_index("path").loc["a ~ b"]
    assert [row.estimate, row.std_error] == approx([fit.params["s"], boot.std_errors["s"]])
    gappy = FACTOR.mask(np.eye(80, 3, dtype=bool))
    new = ss.SEM.from_text("f =~ a + b + c").fit(gappy).simulate(seed=0)
    assert new.isna().equals(gappy.isna()) and not new.equals(gappy)


def test_a_fits_effect_on_white_noise_is_students():
    """Flat in the standard deviation, the total's error is t with n − 2 degrees of freedom."""
    before, after = PAIR.a[:12], PAIR.a[12:17] + 1
    effect = (ss.Intercept() + ss.MeasurementNoise()).fit(before).effect(after)
    scale = np.sqrt(before.var() * 11 / 10 * (5 + 25 / 12))
    t = stats.t(10, after.sum() - 5 * before.mean(), scale)
    assert [x.iloc[-1] for x in effect.cumulative.interval()] == approx(
        t.interval(0.95), abs=0.03 * scale
    )
    assert effect.p_value == approx(2 * t.cdf(0), rel=0.1)
    assert effect.relative.mean.item() == approx(after.mean() / before.mean() - 1)
    lower, upper = ends(effect.relative)
    assert lower < effect.relative.mean.item() < upper


def test_an_effect_on_counts_is_that_of_their_predictive_distribution():
    model = ss.StateSpace(T=[[0]], Z=[[0]], Q=[[0]], d=[np.log(4)]) + ss.Poisson()
    effect = model.condition([4.0, 3, 5], {}).effect([7.0, np.nan, 8])
    assert effect.cumulative.mean.tolist() == approx([3, 3, 7])
    assert effect.cumulative.quantile(0.1).iloc[-1] == 15 - stats.poisson(8).ppf(0.9)
    assert effect.p_value == approx(2 * stats.poisson(8).sf(14), rel=0.2)


def test_an_effect_on_logarithms_is_in_the_datas_units():
    y = np.exp(WALK / 20)
    effect = LEVEL.transformed("log").fit(y[:50]).effect(y[50:])
    forecast = LEVEL.transformed("log").fit(y[:50]).forecast(10)
    assert effect.pointwise.mean.to_numpy() == approx((y[50:] - forecast.mean).to_numpy(), abs=0.03)
    assert "averaged over the likelihood" in str(effect) and 0 < effect.p_value <= 1


def test_shocks_that_explain_the_noise_against_dense_algebra():
    T, Z, joint = np.array([[0.6, 0.2], [0, 0.3]]), np.array([[1, 0.5], [0, 1]]), 0.3 + np.eye(4)
    model = ss.StateSpace(
        T=T, Z=Z, Q=joint[:2, :2], S=joint[:2, 2:], H=joint[2:, 2:], series=["a", "b"],
        initial=ss.Known([0, 0], np.zeros((2, 2))),
    )  # fmt: skip
    y = PAIR[:8].mask(np.eye(8, 2, -3, dtype=bool))
    y.iloc[0] = np.nan
    root, total = np.linalg.cholesky(joint), Z @ np.linalg.inv(np.eye(2) - T)
    lasting = total @ root[:2, :2] + root[2:, :2]
    turn = np.linalg.solve(lasting, np.linalg.cholesky(lasting @ lasting.T))
    for orthogonal, impacts in [(True, root), ("long_run", root @ linalg.block_diag(turn, 1, 1))]:
        A = np.zeros((8, 2, 8, 4))  # the effect on each period's series of each period's sources
        for t, s in zip(*np.tril_indices(8), strict=True):
            A[t, :, s] = Z @ np.linalg.matrix_power(T, t - s) @ impacts[:2] + (t == s) * impacts[2:]
        A[:, :, 0], seen = 0, y.notna().to_numpy()
        inverse = np.linalg.pinv(A[seen].reshape(-1, 32))
        mean = (inverse @ y.to_numpy()[seen]).reshape(8, 4)
        var = 1 - (inverse @ A[seen].reshape(-1, 32)).diagonal().reshape(8, 4)
        result = model.condition(y, {})
        shocks, history = result.shocks(orthogonal), result.historical_decomposition(orthogonal)
        assert np.array([shocks.mean, shocks.var])[:, 1:] == approx(
            np.array([mean, var])[:, 1:, :2]
        )
        parts = np.einsum("tpsk,sk->tpk", A, mean)
        expected = np.dstack([parts[..., :2], parts[..., 2:].sum(axis=2), np.zeros((8, 2))])
        assert history.to_numpy() == approx(expected.reshape(8, -1), abs=1e-9)


def test_the_mean_of_a_response_needs_no_hessian(monkeypatch):
    fit = ss.VAR(["a", "b"]).fit(PAIR)
    with monkeypatch.context() as patch:
        patch.setattr(hessian, "covariance", None)
        responses = fit.impulse_responses(3, cumulative=True)
        assert responses.mean.to_numpy() == approx(
            fit.impulse_responses(3).mean.cumsum().to_numpy()
        )
    assert (pickle.loads(pickle.dumps(responses)).var.iloc[1:] > 0).all(axis=None)


def test_a_long_signal_needs_no_covariances_by_period():
    model = ss.LocalLevel(var=1) + ss.Seasonal(24, var=0.1) + ss.MeasurementNoise(var=1)
    result = model.condition(np.random.default_rng(0).normal(size=20_000), {})
    tracemalloc.start()
    result.signal("y - seasonal - (y[-1] - seasonal[-1])")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 24**2 * 8 / 2


def test_simulated_totals_are_refused_past_their_limit():
    result = (ss.LocalLevel(var=1e-9) + ss.Poisson()).condition([3.0, 4.0], {})
    with pytest.raises(ss.ModelError, match="limit is 25,000"):
        result.forecast(30_000, cumulative=True)


def test_the_backends_agree_on_which_auxiliary_residuals_exist():
    rows = pd.DataFrame({"u": np.repeat(range(3), 36), "t": np.tile(range(36), 3)})
    model = ss.LocalLevel().shared() + ss.AR(1, phi=[0.97], var=0.25)
    for seed in range(10):
        y = np.where(rows.t == 0, np.nan, np.random.default_rng(seed).normal(size=108))
        residuals = model.condition(
            ss.Data(rows.assign(y=y), time="t", unit="u"), {"level.var": 0}
        ).residuals("auxiliary")
        assert residuals["level.value"].isna().tolist() == (rows.t < 2).tolist()


def test_plots_and_notebooks():
    fit = ss.VAR(["a", "b"]).fit(PAIR[:40])
    titles = [ax.get_title() for ax in fit.impulse_responses(2).plot().axes]
    assert titles == ["a → a", "b → a", "a → b", "b → b"]
    assert [ax.get_title() for ax in fit.shocks().plot().axes] == ["a", "b"]
    assert len(fit.historical_decomposition().plot().axes) == 2
    assert len(fit.effect(PAIR[40:]).plot().axes) == 6
    assert fit._repr_html_() == fit.summary()._repr_html_()
    titles = shock_titles(["level.value[a]", "trend.slope", "noise"]).values()
    assert list(titles) == ["level[a]", "trend slope", "noise"]


def test_a_switching_model_draws_new_data_from_its_estimates():
    base = ss.Intercept() + ss.Regression("u") + ss.MeasurementNoise()
    model = ss.Switching(base, {"calm": {}, "wild": {"noise.var": 25}}, [0.8, 0.2])
    fit = model.fit(ss.Data(ROWS.assign(y=100 + 30 * ROWS.u + ROWS.y), target="y"))
    level, slope = fit.coefficients.estimate
    errors = np.array([fit.simulate(seed) - level - slope * ROWS.u for seed in range(40)])
    assert abs(errors.mean()) < 0.3
    assert errors.var() == approx(0.8 * fit.params["noise.var"] + 0.2 * 25, rel=0.15)
    assert len(fit.bootstrap(4).draws) == 4
    noise = fit.components("smoothed")
    assert fit.signal("noise").to_frame().to_numpy() == approx(
        noise.to_frame().xs("noise", level=1).to_numpy(), abs=1e-6
    )


def test_bootstrap_draws_are_the_highest_maxima_of_their_data():
    """Near a common factor, a search from the estimates alone often stops at a lower maximum."""
    model = ss.ARMA(1, 1)
    fit = model.fit(
        model.simulate(100, dict(zip(model.parameters, [0.6, -0.3, 1], strict=True)), 1)
    )
    refits = pd.DataFrame([model.fit(fit.simulate(seed)).params for seed in range(300)])
    assert fit.bootstrap(300).std_errors.tolist() == approx(refits.std().tolist(), rel=0.12)


@pytest.mark.filterwarnings("ignore:.*bootstrap draws could not be fitted")
def test_the_bootstrap_of_an_interior_fit_stays_inside():
    y = 0.7 * np.sin(0.6 * np.arange(100)) + np.random.default_rng(0).normal(size=100)
    fit = (ss.Cycle() + ss.MeasurementNoise()).fit(y, method=ss.ML(interior=True))
    assert not fit.optima.interior.iloc[0]
    assert fit.bootstrap(30).draws["cycle.damping"].max() < 0.9999


def test_a_ratio_that_is_infinite_at_some_draws_has_their_quantiles():
    boot = LEVEL.fit(WALK[:20]).bootstrap(200)
    ratios = np.sort(boot.draws["noise.var"] / boot.draws["level.var"])
    estimate = boot.derive("noise.var / level.var")
    assert ratios[-1] == estimate.var.item() == np.inf
    assert ends(estimate, 0.505) == approx(ratios[[49, 150]])


def test_a_warning_at_any_draw_is_given_once_with_its_count():
    def warning_of_large(theta):
        warn("Always.")
        if theta > 1:
            warn(f"{theta:.1f} is large.")

    with pytest.warns(UserWarning) as given:
        list(at_each(np.arange(4.0), warning_of_large))
    messages = sorted(str(warning.message) for warning in given)
    assert messages == ["Always.", "At 2 of 4 draws of the parameters: 2.0 is large."]


@pytest.mark.parametrize("orthogonal", [True, False, "long_run"])
def test_the_variances_of_summed_responses_are_the_delta_methods(orthogonal, monkeypatch):
    def summed(params):
        phi, (a, b, c) = params[:4].reshape(2, 2), params[4:]
        cov, total = np.array([[a, c], [c, b]]), np.linalg.inv(np.eye(2) - phi)
        impacts = {
            False: np.eye(2),
            True: np.linalg.cholesky(cov),
            "long_run": np.linalg.solve(total, np.linalg.cholesky(total @ cov @ total.T)),
        }[orthogonal]
        each = [(np.linalg.matrix_power(phi, step) @ impacts).T for step in range(4)]
        return np.cumsum(each, axis=0).ravel()

    monkeypatch.setattr(responses, "_PIECE", 24)  # three parameters at a time
    fit = ss.VAR(["a", "b"]).fit(PAIR)
    slopes = optimize.approx_fprime(fit.params.to_numpy(), summed)
    expected = np.diag(slopes @ fit.cov().to_numpy() @ slopes.T)
    variances = fit.impulse_responses(3, orthogonal, cumulative=True).var
    assert variances.to_numpy().ravel() == approx(expected, rel=1e-4, abs=1e-12)


def test_responses_where_parameters_vary_are_those_of_the_median_unit():
    rows = pd.DataFrame({"unit": np.repeat(range(5), 10), "time": np.tile(range(10), 5)})
    data = ss.Data(rows.assign(y=PAIR.a * (1 + rows.unit)), time="time", unit="unit")
    fit = (ss.Intercept() + ss.AR(1)).vary("ar.var").fit(data)
    estimate = fit.impulse_responses(1, orthogonal=False)
    assert estimate.mean.iloc[1, 0] == approx(fit.params["ar.phi1"])
    assert estimate.var.iloc[1, 0] == approx(fit.std_errors["ar.phi1"] ** 2)


def test_long_run_shocks_need_rows_one_unit_of_time_apart():
    model = ss.ContinuousVAR(["a", "b"])
    params = dict(zip(model.parameters, [-0.5, 0.3, 0, -0.8, 1, 1, 0.2], strict=True))
    assert model.condition(PAIR, params).shocks("long_run").mean[1:].notna().all(axis=None)
    with pytest.raises(ss.ModelError, match="one unit of time"):
        model.condition(PAIR.set_axis(np.arange(50) ** 1.5), params).shocks("long_run")


@pytest.mark.parametrize(
    ("term", "interval"),
    [(None, [-2.68066, -1.03755]), (ss.RandomEffect(by="herd"), [-2.50075, -0.80076])],
)
def test_the_profile_of_a_coefficient_beside_a_distribution(term, interval):
    """R's confint() of glm and of glmer."""
    herds = pd.read_csv(DATA / "cbpp.csv", dtype={"period": "category"})
    model = ss.Intercept() + ss.Regression("period") + ss.Binomial("size")
    fit = (model if term is None else model + term).fit(ss.Data(herds, target="incidence"))
    profile = fit.derive("`period[4]`", method="profile")
    assert np.ravel(profile.interval()) == approx(interval, abs=2e-4)


def test_the_profile_of_a_coefficient_with_vary_is_that_of_the_mixed_model():
    rows = ROWS.assign(t=ROWS.index // 4, y=ROWS.y + 3 * (ROWS.index % 4))
    data, terms = ss.Data(rows, "y", "t", "g"), ss.Regression("u") + ss.MeasurementNoise()
    varied = (ss.StateSpace(d=[ss.Param("mean")]) + terms).vary("mean").fit(data)
    mixed = (ss.Intercept() + ss.RandomEffect() + terms).fit(data, likelihood="profile")
    ours, theirs = (np.ravel(x.derive("u", method="profile").interval()) for x in (varied, mixed))
    assert ours == approx(theirs, abs=1e-3)


def test_a_bootstrap_of_a_coefficients_long_run_effect_is_near_the_delta_method():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=400), ss.AR(1).simulate(400, {"ar.phi1": 0.5, "ar.var": 1}, rng)
    fit = (ss.Regression("x") + ss.AR(1)).fit(pd.DataFrame({"x": x, "y": 2 * x + errors}))
    (b, b_error), phi = fit.coefficients.loc["x"].iloc[:2], fit.params["ar.phi1"]
    var = (b_error / (1 - phi)) ** 2 + (b * fit.std_errors["ar.phi1"] / (1 - phi) ** 2) ** 2
    effect = fit.bootstrap(300).derive("x / (1 - ar.phi1)")
    assert effect.mean.iloc[0] == pytest.approx(b / (1 - phi), abs=0.2 * var**0.5)
    assert effect.var.iloc[0] == pytest.approx(var, rel=0.25)


@pytest.mark.parametrize(
    "step",
    [
        lambda t: sp.Piecewise((1, (t > 20) & (t < 25)), (0, True)),
        lambda t: sp.Piecewise((1, sp.Eq(t, 7)), (0, True)),
        lambda t: 1 + sp.tanh(t - 30),
    ],
)
def test_a_shock_that_an_input_switches_on_is_no_part_of_the_initial_state(step):
    rows = pd.DataFrame({"t": np.arange(40.0), "y": np.random.default_rng(0).normal(size=40)})
    Q, start = [[1, 0.5], [0.5, 0.25 + step(ss.Input("t"))]], ss.Known([0, 0], np.zeros((2, 2)))
    model = ss.StateSpace(T=np.diag([0.5, 0.2]), Z=[[1, 1]], Q=Q, H=[[1]], initial=start)
    result = model.condition(rows, {})
    assert result.shocks().mean.shape[1] == 2
    assert result.historical_decomposition()["y", "initial"].abs().max() < 1e-9


@pytest.mark.parametrize("effect", [ss.RandomEffect(by="g"), ss.LocalLevel().shared()])
def test_a_lag_reaches_across_levels_and_shared_periods(effect):
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(400), 50)
    rows = pd.DataFrame({"unit": unit, "t": t, "g": rng.integers(5, size=400).astype(str)})
    data = ss.Data(rows.assign(x=rng.normal(size=400), y=rng.normal(size=400)), "y", "t", "unit")
    model = ss.Regression("x") + effect + ss.MeasurementNoise()
    result = model.condition(data, dict.fromkeys(model.parameters, 1.0))
    parts = result.components()
    for name in parts.mean:
        lagged = result.signal(f"{name}[-2]")
        for ours, part in [(lagged.mean, parts.mean), (lagged.var, parts.var)]:
            np.testing.assert_allclose(ours, part[name].groupby("unit").shift(2), atol=1e-8)
