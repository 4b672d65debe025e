"""Models written as equations, against dense algebra, the built-in components, and Dynare."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy import linalg, stats
from scipy.signal import lfilter
from statsmodels.tsa.vector_ar.vecm import VECM

import ssdsl as ss

DATA = Path(__file__).parents[2] / "examples" / "data"
TREND = (
    "y = level + shock(u); level = level[-1] + slope[-1] + shock(e); slope = slope[-1] + shock(n)"
)
GAP = """
    y = trend + gap + shock(0.2)
    trend = trend[-1] + shock(q)
    gap = a*gap[-1] + 0.3*(trend - trend[-1]) + b*x[-1] + shock(1)
    life := 1/(1 - a)
"""
GAP_PARAMS = {"q": 0.3, "a": 0.6, "b": 0.5}


def walk(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n).cumsum() / 2 + lfilter([1], [1, -0.6], rng.normal(size=n))


def with_input(n=60, seed=0):
    return pd.DataFrame({"y": walk(n, seed), "x": np.sin(np.arange(n) + seed)})


def gap_model():
    return ss.Dynamics(GAP, "y", "x")


def normal_loglike(y, cov, mean=0):
    return stats.multivariate_normal(cov=cov).logpdf(np.asarray(y) - mean)


def test_steyns_moments_follow_from_his_equations():
    model = ss.Dynamics(TREND, "y")
    u, e, n = (model.symbols[name] for name in "uen")
    assert [sp.expand(model.autocovariances()[k]) for k in range(3)] == [
        n + 2 * e + 6 * u,
        -e - 4 * u,
        u,
    ]
    assert model.identification().identified


@pytest.mark.parametrize(
    "options", [{}, {"backend": "sem"}, {"method": "em"}, {"method": "als"}], ids=str
)
def test_equations_fit_as_the_same_components_do(options):
    y = walk(200).cumsum() / 5 + walk(200, 1)
    expected = (ss.LocalLinearTrend() + ss.MeasurementNoise()).fit(y, **options)
    assert ss.Dynamics(TREND, "y").fit(y, **options).loglike == approx(expected.loglike, abs=1e-4)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_an_arma_needs_no_start_values_in_any_units(unit):
    y = unit * lfilter([1, 0.4], [1, -0.7], np.random.default_rng(0).normal(size=200))
    model = ss.Dynamics("y = phi*y[-1] + e + theta*e[-1]; e = shock(v)", "y")
    assert model.fit(y).loglike == approx(ss.ARMA(1, 1).fit(y).loglike, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_fit_does_not_depend_on_the_units_of_a_series(unit):
    model = ss.Dynamics(
        "a = f + shock(u); b = c + k*f + g*a[-1] + shock(w); f = r*f[-1] + shock(v)", ["a", "b"]
    )
    truth = {"u": 1, "c": 2, "k": -0.8, "g": 0.3, "w": 0.5, "r": 0.8, "v": 1}
    y = model.simulate(300, truth, seed=0)
    fit, scaled = model.fit(y), model.fit(y * [1, unit])
    assert fit.loglike > model.loglike(y, truth)
    assert scaled.loglike + 300 * np.log(unit) == approx(fit.loglike, abs=1e-4)


def test_a_given_start_holds_for_the_lags_and_for_what_it_drives():
    text = """x = 1.1*x[-1] - 0.3*x[-2] + shock(1); initial x = m + shock(3)
              y = 0.5*y[-1] + x[-1] + shock(2)"""
    basis = np.eye(20)  # 1, the two first values, and later shocks
    x = dict.fromkeys((-1, 0), 1.5 * basis[0] + 3**0.5 * basis[1])
    y = {0: 2 * x[0] + (2 / 0.75) ** 0.5 * basis[2]}
    for t in range(1, 6):
        x[t] = 1.1 * x[t - 1] - 0.3 * x[t - 2] + basis[2 + t]
        y[t] = 0.5 * y[t - 1] + x[t - 1] + 2**0.5 * basis[10 + t]
    rows, data = np.array(list(y.values())), walk(6)
    expected = normal_loglike(data, rows[:, 1:] @ rows[:, 1:].T, rows[:, 0])
    assert ss.Dynamics(text, "y").loglike(data, {"m": 1.5}) == approx(expected)


def test_a_given_start_of_a_variable_that_reads_the_present():
    text = """x = 1.05*x[-1] + z + shock(2); initial x = 4
              y = x + shock(1); z = 0.5*z[-1] + shock(0.75)"""
    z = linalg.toeplitz(0.5 ** np.arange(5))
    steps = np.tril(linalg.toeplitz(1.05 ** np.arange(5)))[:, 1:]
    cov = steps @ (z[1:, 1:] + 2 * np.eye(4)) @ steps.T + np.eye(5)
    expected = normal_loglike(walk(5), cov, 4 * 1.05 ** np.arange(5))
    assert ss.Dynamics(text, "y").loglike(walk(5), {}) == approx(expected)


def test_a_restriction_may_make_a_unit_root():
    text = "y = x + 0.5*x[-1] + w; x = rho*x[-1] + shock(1); w = 0.5*w[-1] + x[-1] + shock(1)"
    restricted = ss.Dynamics(text, "y").restrict({"rho": 1})
    written = ss.Dynamics(text + "; rho := 1", "y")
    assert restricted.system.initial.diffuse == written.system.initial.diffuse
    assert len(written.system.initial.diffuse) == 1
    assert restricted.loglike(walk(), {}) == approx(written.loglike(walk(), {}))


def test_a_cycle_of_free_frequency_on_the_unit_circle_starts_diffuse():
    model = ss.Dynamics("y = c + shock(1); c = 2*cos(f)*c[-1] - c[-2] + shock(v)", "y")
    assert len(model.system.initial.diffuse) == 2


def test_variables_agree_in_states_signals_and_draws():
    data = with_input(30)
    data.loc[10, "y"] = np.nan
    result = (gap_model() + ss.MeasurementNoise(0.5)).condition(data, GAP_PARAMS)
    states = result.states()
    assert list(states.mean) == ["dynamics.y", "dynamics.trend", "dynamics.gap"]
    for name in states.mean:
        assert result.signal(name).mean.to_numpy() == approx(states.mean[name].to_numpy())
        assert result.signal(name).var.to_numpy() == approx(states.var[name].to_numpy())
    draws = result.sample_states(4000, seed=0)
    assert draws.mean(axis=0) == approx(states.mean.to_numpy(), abs=0.1)
    assert draws.var(axis=0) == approx(states.var.to_numpy(), rel=0.12)
    y, drawn = gap_model().simulate(data, GAP_PARAMS, seed=0, states=True)
    assert drawn["dynamics.y"].to_numpy() == approx(y.to_numpy())


def test_shocks_bear_their_variables_names():
    result = gap_model().condition(with_input(), GAP_PARAMS)
    assert list(result.shocks().mean) == ["dynamics.trend", "dynamics.gap"]
    parts = result.historical_decomposition()
    assert list(parts.columns.unique(1)) == ["dynamics.trend", "dynamics.gap", "noise", "initial"]
    assert parts.sum(axis=1).to_numpy() == approx(walk())


def test_a_defined_parameter_is_in_the_summary_with_its_error():
    fit = gap_model().fit(with_input(200))
    a, error = fit.params["a"], fit.std_errors["a"]
    (line,) = (line for line in str(fit.summary()).splitlines() if line.startswith("life"))
    assert list(map(float, line.split()[1:3])) == approx([1 / (1 - a), error / (1 - a) ** 2], 1e-3)


def test_it_is_saved_pickled_streamed_and_backtested(tmp_path):
    data = with_input()
    fit = gap_model().fit(data.iloc[:50])
    fit.save(tmp_path / "fit.json")
    whole = gap_model().condition(data, fit.params)
    for copy in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.update(data.iloc[50:]).loglike == approx(whole.loglike)
    stream = fit.stream()
    for y, x in data.iloc[50:].to_numpy():
        stream.step(y, {"x": x})
    assert stream.loglike == approx(whole.loglike)
    assert stream.mean == approx(whole.states().mean.iloc[-1].to_numpy())
    test = ss.backtest(gap_model(), data, horizon=1, origins=1)
    expected = gap_model().fit(data.iloc[:59]).forecast(1).mean.iloc[0]
    assert test.forecasts["mean"].iloc[0] == approx(expected, rel=1e-4)


def test_copies_factors_and_shared_processes():
    level, params = ss.Dynamics("m = m[-1] + shock(q); twice = 2*m", "m"), {"q": 0.5}
    peer, noise = ss.LocalLevel(var=ss.Param("q")), ss.MeasurementNoise(1)
    pair = pd.DataFrame({"a": walk(20), "b": walk(20, 1)})
    panel = ss.Data(pair.reset_index().melt("index"), "value", "index", "variable")
    forms = [
        (lambda x: x.on("a", "b"), pair),
        (lambda x: ss.Factor(x, {"a": 1, "b": 0.5}), pair),
        (lambda x: x.shared(), panel),
    ]
    for form, data in forms:
        ours, theirs = ((form(x) + noise).condition(data, params) for x in (level, peer))
        assert ours.loglike == approx(theirs.loglike)
        assert ours.states().mean.iloc[:, 1].to_numpy() == approx(
            2 * theirs.states().mean.iloc[:, 0].to_numpy()
        )


def test_the_description_has_the_users_equations():
    text = str((gap_model() + ss.Seasonal(4)).describe())
    assert "y[t] = y*[t] + γ[t]" in text and "diffuse start: trend, γ" in text
    assert "gap[t] = a gap[t-1] + 0.3 trend[t] - 0.3 trend[t-1] + b x[t-1] + η_gap[t]" in text
    latex = ss.Dynamics("`$a_b` = 0.5*`$a_b`[+1] + shock(`%`)", "$a_b").describe()._repr_latex_()
    assert r"\$a\_b" in latex and r"\%" in latex


def test_definitions_keep_their_names_in_the_description():
    description = ss.Dynamics("y = k*y[-1] + shock(1); k := b*exp(a); b := 0.5", "y").describe()
    assert "y[t] = k y[t-1]" in str(description) and "k = b exp(a)" in str(description)
    assert "0.5*exp(a)" in str(description.equations[0])


def test_among_several_columns_the_target_is_the_one_of_its_name():
    data = with_input()
    wide = data.assign(other=1.0)[["other", "x", "y"]]
    assert gap_model().loglike(wide, GAP_PARAMS) == gap_model().loglike(data, GAP_PARAMS)


@pytest.mark.parametrize(
    ("bound", "edge"),
    [
        ("a + b < 0.5", "b := 0.5 - a"),
        ("a^2 + b^2 < 0.25", "b := sqrt(0.25 - a^2)"),
        ("v < a", "v := a"),
    ],
)
def test_a_search_goes_along_a_bound_on_several_parameters(bound, edge):
    text = "y = a*y[-1] + b*y[-2] + shock(v);"
    fit, on_edge = (ss.Dynamics(text + x, "y").fit(walk(120)) for x in (bound, edge))
    assert fit.converged and fit.loglike == approx(on_edge.loglike, abs=1e-5)
    assert fit.std_errors["a"] == approx(on_edge.std_errors["a"], rel=1e-2)


@pytest.mark.parametrize("unit", [1, -1000, -0.001])
def test_a_cointegrating_relation_is_found_without_start_values(unit):
    text = """gap = c - k*y; c = c[-1] + dc; y = y[-1] + dy; dc ~~ dy
              dc = mc + ac*gap[-1] + cc*dc[-1] + cy*dy[-1] + shock(vc)
              dy = my + ay*gap[-1] + yc*dc[-1] + yy*dy[-1] + shock(vy)"""
    us = 100 * np.log(pd.read_csv(DATA / "us_macro.csv", index_col=0)[["consumption", "gdp"]])
    fit = ss.Dynamics(text, ["c", "y"]).fit(us.set_axis(["c", "y"], axis=1) * [unit, 1])
    johansen = VECM(us.to_numpy(), k_ar_diff=1, deterministic="co").fit()
    assert fit.params["k"] / unit == approx(-johansen.beta[1, 0], abs=0.015)


# Expectations. The values are Dynare 5.3's, for a model after An and Schorfheide (2007).

KEYNESIAN = """
    y = y[+1] + g - g[+1] - (r - p[+1] - z[+1])/2
    p = 0.99*p[+1] + kappa*(y - g)
    r = rho_r*r[-1] + (1 - rho_r)*(psi*p + 0.4*(y - g)) + shock(r_var)
    g = rho_g*g[-1] + shock(g_var)
    z = rho_z*z[-1] + shock(z_var)
    growth = mean_growth + y - y[-1] + z
    inflation = mean_inflation + 4*p
    interest = mean_interest + 4*r
"""
KEYNESIAN_PARAMS = {"kappa": 0.3, "psi": 1.8, "rho_r": 0.8, "rho_g": 0.95, "rho_z": 0.9}
KEYNESIAN_PARAMS |= {"r_var": 0.04, "g_var": 0.36, "z_var": 0.04}
KEYNESIAN_PARAMS |= {"mean_growth": 0.8, "mean_inflation": 3, "mean_interest": 5}


def keynesian(more=""):
    frame = pd.read_csv(DATA / "us_macro.csv", index_col=0)
    changes = np.log(frame[["gdp", "cpi"]]).diff() * [100, 400]
    y = changes.set_axis(["growth", "inflation"], axis=1).assign(interest=frame.rate)
    return ss.Dynamics(KEYNESIAN + more, list(y)), y["1983Q1":"2007Q4"]


def test_a_model_with_expectations_has_dynares_values():
    model, y = keynesian()
    result = model.condition(y, KEYNESIAN_PARAMS)
    assert result.loglike == approx(-584.4281, abs=1e-4)
    smoothed = result.states().mean["dynamics.y"].iloc[[0, 49, 99]]
    assert smoothed.tolist() == approx([3.7086056, -7.8064234, 4.3427928], abs=1e-5)
    responses = result.impulse_responses(8).mean["dynamics.z", "inflation"]
    assert responses[[0, 1, 8]].tolist() == approx(
        [0.849703192, 0.550141492, 0.119527041], abs=1e-7
    )


@pytest.mark.parametrize("bounds", ["", "0.001 < kappa < 5; 0 < psi < 10"])
def test_its_maximum_is_dynares_or_higher_without_start_values(bounds):
    model, y = keynesian(bounds)
    assert model.fit(y).loglike > -351.5847


def test_the_roots_are_counted_where_there_is_no_single_solution():
    model, y = keynesian()
    with pytest.raises(ss.ModelError, match=r"indeterminate.* is 3, .* is 4"):
        model.loglike(y, KEYNESIAN_PARAMS | {"psi": 0.5})
    forward = ss.Dynamics("p = b*p[+1] + x; x = rho*x[-1] + shock(1)", "p")
    with pytest.raises(ss.ModelError, match=r"no stable solution.* is 2, .* is 1"):
        forward.loglike(y.inflation, {"b": 0.5, "rho": 3})
    with pytest.raises(ss.ModelError, match="indeterminate"):
        forward.loglike(y.inflation, {"b": 2, "rho": 0.1})


@pytest.mark.parametrize("seed", range(8))
def test_a_search_that_ends_where_the_solution_stops_being_single_says_so(seed):
    model = ss.Dynamics("p = f*p[+1] + (1 - f)*p[-1] + shock(1)", "p")  # steps of sd 1/(1 − f) < 2
    y = np.random.default_rng(seed).normal(0, 3, 100).cumsum()
    with pytest.warns(UserWarning, match="edge of the values"):
        assert model.fit(y).params["f"] == approx(0.5, abs=1e-3)


PERMANENT_INCOME = "c = c[+1]; b = (1 + r)*b[-1] + y - c; y = m + rho*y[-1] + shock(v)\n"


@pytest.mark.parametrize("more", ["r := 0.02", "r > 0", "r := 0.02; q = q[+1]/2 + b"])
def test_a_stock_that_must_not_explode_settles_the_expectations(more):
    """Hall's consumption is a random walk, which moves by the annuity value of news of income."""
    model = ss.Dynamics(PERMANENT_INCOME + more, "c")
    params = {"r": 0.02, "m": 1, "rho": 0.5, "v": 2}
    params, step = {x: params[x] for x in model.parameters}, 0.02 / (1.02 - 0.5)
    responses = model.condition(walk(), params).impulse_responses(3, orthogonal=False)
    assert responses.mean.to_numpy() == approx(step)
    expected = ss.LocalLevel(2 * step**2).loglike(walk(), {}, likelihood="marginal")
    assert model.loglike(walk(), params, likelihood="marginal") == approx(expected)


def test_a_stock_with_a_given_start_may_explode():
    text = "p = p[+1]/2 + shock(1); b = 1.1*b[-1] + p"
    assert ss.Dynamics(text + "; initial b = 0", "p").loglike(walk(), {}) == approx(
        stats.norm.logpdf(walk()).sum()
    )
    with pytest.raises(ss.ModelError, match="no stable solution"):
        ss.Dynamics(text, "p")


def test_a_unit_root_that_only_the_determinate_values_have_is_diffuse():
    """The roots are 1 and (1 − f)/f, so for f < ½ this is a random walk with steps e/(1 − f)."""
    model = ss.Dynamics("p = f*p[+1] + (1 - f)*p[-1] + shock(v)", "p")
    expected = ss.LocalLevel(1).loglike(walk(), {}, likelihood="marginal")
    assert model.loglike(walk(), {"f": 0.3, "v": 0.49}) == approx(expected)


def by_qz(A, B, C):
    """The P of A P² + B P + C = 0, if its roots are just those inside the unit circle."""
    one, n = np.eye(len(A)), len(A)
    pencil = np.block([[0 * one, one], [-C, -B]]), np.block([[one, 0 * one], [0 * one, A]])
    _, _, above, below, _, Z = linalg.ordqz(*pencil, sort="iuc")
    if (abs(above) < abs(below)).sum() != n or linalg.svdvals(Z[:n, :n])[-1] < 1e-9:
        return None
    return Z[n:, :n] @ np.linalg.inv(Z[:n, :n])


@pytest.mark.parametrize("as_parameters", [False, True])
def test_sparse_random_systems_have_the_solution_of_the_qz_decomposition(as_parameters):
    rng, n, n_solved = np.random.default_rng(0), 3, 0
    for _ in range(60):
        weights = rng.normal(size=(3, n, n)) * (rng.random((3, n, n)) < 0.25)
        weights[0, 0, 0], weights[1, range(n), range(n)] = rng.uniform(0.2, 2), 0
        names, sides = [f"x{i}" for i in range(n)], [["shock(1)"] for _ in range(n)]
        values = {f"w{k}{i}{j}": x for (k, i, j), x in np.ndenumerate(weights) if x}
        for (k, i, j), name in zip(np.argwhere(weights), values, strict=True):
            weight = f"(2*{name})" if as_parameters else f"({values[name]})"
            sides[i].append(f"{weight}*x{j}[{1 - k:+}]")
        text = ";".join(f"{x} = {' + '.join(side)}" for x, side in zip(names, sides, strict=True))
        params = {name: x / 2 for name, x in values.items() if as_parameters}
        data = pd.DataFrame(np.eye(5, n), columns=names)
        A, B, C = -weights[0], np.eye(n) - weights[1], -weights[2]
        if (P := by_qz(A, B, C)) is not None:
            result = ss.Dynamics(text, names).condition(data, params)
            impact, n_solved = np.linalg.inv(A @ P + B), n_solved + 1
            responses = result.impulse_responses(1, orthogonal=False).mean
            for j in np.flatnonzero(weights.any(axis=(0, 1))):  # the other shocks are noise
                expected = np.array([impact, P @ impact])[..., j]
                assert responses[f"dynamics.x{j}"].to_numpy() == approx(expected, abs=1e-8)
    assert n_solved > 15


def test_small_solutions_are_formulas_and_large_ones_say_that_they_are_not():
    model = ss.Dynamics("p = b*p[+1] + x; x = rho*x[-1] + shock(v)", "p")
    b, rho, v = (model.symbols[name] for name in ("b", "rho", "v"))
    assert sp.simplify(model.autocovariances()[0] - v / (1 - rho**2) / (1 - b * rho) ** 2) == 0
    large = keynesian()[0]
    for call in (lambda: large.system, large.autocovariances, large.identification):
        with pytest.raises(ss.ModelError, match="numeric"):
            call()
    assert large.restrict(KEYNESIAN_PARAMS).autocovariances()[0].shape == (3, 3)


# Continuous time


def uneven(n, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.Index((0.05 + rng.exponential(size=n)).cumsum(), name="time")
    return pd.DataFrame({"y": walk(n, seed), "u": rng.normal(size=n)}, times)


def test_a_trend_in_continuous_time_that_no_variable_holds_alone():
    """y follows a Brownian x with a delay, so that y − x is an Ornstein–Uhlenbeck process."""
    y = uneven(25).y
    model = ss.Dynamics("d(x) = shock(q); d(y) = k*(x - y) + shock(r)", "y")
    (q, k, r), t = (0.5, 0.8, 0.3), y.index.to_numpy() - y.index[0]
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    across = -q / k * (np.exp(-k * (t - early)) - np.exp(-k * t))  # Cov(x[row], (y − x)[column])
    cov = q * early + (q + r) / (2 * k) * np.exp(-k * (late - early)) + across + across.T
    K = linalg.null_space(np.ones((1, len(t)))).T
    loglike = model.loglike(y, {"q": q, "k": k, "r": r}, likelihood="marginal")
    assert loglike == approx(normal_loglike(K @ y, K @ cov @ K.T))


@pytest.mark.parametrize("regular", [False, True])
def test_an_input_keeps_the_value_of_the_earlier_row(regular):
    frame = uneven(20)
    if regular:
        frame = frame.set_axis(pd.Index([*range(8), *range(11, 23)], name="time"))
    t, mean = frame.index.to_numpy(), [4 * frame.u.iloc[0]]
    for gap, u in zip(np.diff(t), frame.u, strict=False):
        mean.append(4 * u + (mean[-1] - 4 * u) * np.exp(-0.5 * gap))
    cov = np.exp(-0.5 * np.abs(t[:, None] - t)) + 0.3 * np.eye(len(t))
    model = ss.Dynamics("d(x) = -0.5*x + 2*u + e; e = shock(1); y = x + shock(0.3)", "y", "u")
    expected = normal_loglike(frame.y, cov, np.array(mean))
    assert model.loglike(frame, {}) == approx(expected)
    for cut in (8, 12):
        earlier = model.condition(frame.iloc[:cut], {})
        assert earlier.update(frame.iloc[cut:]).loglike == approx(expected)


def test_an_oscillator_is_fitted_without_start_values():
    model = ss.Dynamics("d(x) = v; d(v) = -k*x - c*v + shock(q); y = x + shock(r)", "y")
    truth = {"k": 2, "c": 0.4, "q": 1.5, "r": 0.3}
    y = model.simulate(uneven(400).y, truth, seed=0)
    fit, slow = model.fit(y), model.fit(y.set_axis(1000 * y.index))
    assert ((fit.params - pd.Series(truth)).abs() < 4 * fit.std_errors).all()
    assert slow.loglike == approx(fit.loglike, abs=1e-4)


BAD = {
    "y = a*gpa[-1] + shock(v); gap = 0.5*gap[-1] + shock(1)": "column 7.*Did you mean 'gap'",
    "y = x*y[-1] + shock(v); x = 0.5*x[-1] + shock(1)": "column 5.*not linear",
    "y = exp(y[-1]) + shock(v)": "not linear",
    "y = a*y[-1] + shock(v); a = 0.5": "write a := ",
    "y = y + 2*y[+1]; x = y + y[-1] + shock(1)": "indeterminate",
    "y = 0.87*y[+1] - x[-1]; x = 0.45*x[+1] + 0.86*x[-1] + shock(1)": "no stable solution",
    "y = shock(y[-1])": "not linear",
    "y = y[-1] + shock(v)\ny = 2": "line 2.*defined twice",
    "x = 0.5*x[-1] + shock(v)": "'y' has no equation",
    "y = x + shock(v); x = y": "singular",
    "y = x/a + shock(v); x = a*y": "singular",
    "d(y) = -y[-1] + shock(v)": "no lags or leads",
    "d(x) = -x + y; y = x + shock(v)": "Wiener",
    "y = y[-1000000] + shock(v)": "at most 1,000",
    "y = x[+1] + shock(1); x = x[+500]/2 + shock(1)": "limit is 150",
    "y = a*y[-999] + shock(v)": "feed back on one another; the limit is 400",
    "y = b*y[+1] + y": "singular",
    "y = a*y(-1) + shock(v)": r"square brackets, as in y\[-1\]",
    "y = a*y[-1] + shock": "takes its variance",
    "y = y[1] + shock(v)": r"\[-1\] for a lag",
    "y = shock(a) + shock(b)": "at most one shock",
    "y = rho*y[-1] + shock(v); 0 < roh < 1": "Did you mean 'rho'",
    "y = a*y[-1] + shock(v); 1 < a < 0": "no room",
    "y = a*y[-1] + shock(v); a := b; b := a": "circle",
    "y = x + shock(v); x = 1; x ~~ y": "no shock",
    "y = 0.5*y[+1] + u + shock(v)": "later values of the input 'u'",
    "y = 2*x; x = 0.5*x[-1]": r"more observed series \(1\) than shocks \(0\)",
    "y = __import__('os').getcwd() + shock(v)": "line 1",
    "": "no equation",
}


@pytest.mark.parametrize("text", BAD, ids=range(len(BAD)))
def test_bad_text_is_named(text):
    with pytest.raises(ss.ModelError, match=BAD[text]):
        ss.Dynamics(text, "y", "u").fit(ss.Data(uneven(30).reset_index(drop=True), "y"))


@pytest.mark.parametrize("by", [None, "group"])
def test_random_effects_are_found_after_the_variables_of_equations(by):
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(24), 6)
    rows = pd.DataFrame({"unit": unit, "t": t, "group": unit // 2, "y": rng.normal(size=24)})
    data, effect = ss.Data(rows, "y", "t", "unit"), ss.RandomEffect(var=1, by=by, name="effect")
    text = ss.Dynamics("y = z + shock(1); z = 0.5*z[-1] + shock(1)", ["y"])
    terms = ss.AR(1, [0.5], 1) + ss.MeasurementNoise(1)
    ours, theirs = (
        (x + effect).condition(data, {}).random_effects("effect").to_frame() for x in (text, terms)
    )
    pd.testing.assert_frame_equal(ours, theirs)


def test_two_noisy_variables_of_one_series_add_up_to_it():
    text = "y = z + shock(1); z = 0.5*z[-1] + shock(1)"
    model = ss.Dynamics(text, ["y"], name="one") + ss.Dynamics(text, ["y"], name="two")
    y = np.array([1.0, -2.0, 0.5])
    result = model.condition(y, {})
    both = np.isin(result.states().mean.columns, ["one.y", "two.y"]) * 1.0
    assert result.sample_states(4, seed=0) @ both == approx(np.tile(y, (4, 1)), abs=1e-6)
    assert both @ result.stream().cov @ both == approx(0, abs=1e-10)
    series, states = model.simulate(3, {}, seed=0, states=True)
    assert (states @ both).tolist() == approx(series.tolist(), abs=1e-6)


def test_a_pickled_stream_keeps_the_calendar_of_its_last_step():
    text = ss.Dynamics("y = z + shock(1); z = 0.5*z[-1] + shock(1)", ["y"])
    stream = (text + ss.Events({"e": [1, 3]})).condition([1.0, 4.0, 0.5], {}).stream()
    stream.step(5.0)
    assert pickle.loads(pickle.dumps(stream)).mean == approx(stream.mean)
