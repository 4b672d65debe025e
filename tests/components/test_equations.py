"""Simultaneous equations, against algebra that is written out densely here."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from ssdsl import Equation, SimultaneousEquations
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.symbolic.constraints import CovarianceMatrix, Slopes

MARKET = {"demand": Equation("q", ["p", "d"]), "supply": Equation("q", ["p", "s", "w"])}
PAPERS_FREE = [("q", "s"), ("p", "d"), ("q", "intercept"), ("p", "intercept")]
SYSTEMS = {
    "market": (MARKET, ["q", "p"]),
    "one equation": ({"only": Equation("q", "d")}, ["q"]),
    "recursive": ({"a": Equation("p", ["d", "w"]), "b": Equation("q", ["p", "s"])}, ["q", "p"]),
    "three": (
        {
            "a": Equation("q", ["p", "r", "d"]),
            "b": Equation("q", ["p", "s"], intercept=False),
            "c": Equation("r", ["p", "w"]),
        },
        ["q", "p", "r"],
    ),
    "five": (
        {f"e{i}": Equation(f"y{i}", [f"y{(i + 1) % 5}", f"x{i}"]) for i in range(5)},
        [f"y{i}" for i in range(5)],
    ),
}
every_system = pytest.mark.parametrize("system", SYSTEMS)


def market(**options):
    return SimultaneousEquations(MARKET, ["q", "p"], **options)


def with_noise(component):
    return component + ss.MeasurementNoise().on(*component.endogenous, correlated=True)


def drawn(model, n=14):
    """Data of no particular model, and parameters that depend only on their names."""
    rng = np.random.default_rng(0)
    columns = sorted({*model.system.series, *model.symbols} - {*model.parameters})
    data = pd.DataFrame(rng.normal(size=(n, len(columns))), columns=columns)
    params = {name: rng.uniform(-0.9, 0.9) for name in sorted(model.parameters)}
    for name, value in params.items():
        params[name] = 1 + abs(value) if "var" in name else value / 9 if "cov" in name else value
    return data, params


def loglike(model, data, params, kind=None):
    observations, theta = model._read(data)[1], model._structure.space.vector(params)
    likelihood = Gaussian(model._structure, observations, "kalman", model._kind(kind))
    return likelihood.terms(theta).loglike


def structural_form(component, data, params):
    """B, the noise's covariance, and each coefficient's equation and regressor."""
    series = list(component.endogenous)
    B, terms = np.zeros((len(series),) * 2), {}
    for i, (name, equation) in enumerate(component.equations.items()):
        B[i, series.index(equation.target)] = 1
        for column in [*equation.regressors, *["intercept"] * equation.intercept]:
            if column in series:
                B[i, series.index(column)] = -params[f"{name}.{column}"]
            else:
                terms[f"{name}.{column}"] = i, data.assign(intercept=1.0)[column].to_numpy()
    H = np.diag([params[f"noise.var[{y}]"] for y in series])
    for i, j in zip(*np.triu_indices(len(series), 1), strict=True):
        H[i, j] = H[j, i] = params[f"noise.cov[{series[i]},{series[j]}]"]
    return B, H, terms


def structural_loglike(component, data, params):
    """The profile likelihood from B y = C x + u, with its Jacobian: FIML's, if C is constant."""
    B, H, terms = structural_form(component, data, params)
    n, unit = len(data), np.eye(len(B))
    X = np.column_stack([np.kron(x, unit[i]) for i, x in terms.values()])
    steps = np.kron(np.minimum.outer(np.arange(n), np.arange(n)), np.ones_like(B))
    variances = [params.get(f"{name}_var", 0) for name in terms]
    V = np.kron(np.eye(n), B @ H @ B.T) + steps * (X * variances @ X.T)
    root = np.linalg.cholesky(V)
    left = (data[list(component.endogenous)].to_numpy() @ B.T).ravel()
    squares = np.linalg.lstsq(np.linalg.solve(root, X), np.linalg.solve(root, left))[1][0]
    constant = n * np.linalg.slogdet(B)[1] - len(V) * np.log(2 * np.pi) / 2
    return constant - np.log(np.diag(root)).sum() - squares / 2


def test_theta_is_yang_and_chens():
    equations = MARKET | {"supply": Equation("q", ["p", "s"])}
    component = SimultaneousEquations(equations, ["q", "p"], free=PAPERS_FREE)
    alpha, beta = component.symbols["demand.p"], component.symbols["supply.p"]
    found = component.restrictions
    assert found.columns == PAPERS_FREE
    assert found.rows == [(y, x) for y in "qp" for x in ["d", "s", "intercept"]]
    assert found.theta.tolist() == [
        [0, beta, 0, 0],
        [1, 0, 0, 0],
        [0, 0, 1, 0],
        [0, 1, 0, 0],
        [1 / alpha, 0, 0, 0],
        [0, 0, 0, 1],
    ]


def test_the_default_choice_divides_by_no_slope_in_a_market():
    for order in (["q", "p"], ["p", "q"]):
        theta = SimultaneousEquations(MARKET, order).restrictions.theta
        assert all(sp.denom(entry) == 1 for entry in theta)


@every_system
@pytest.mark.parametrize("dynamics", ["constant", "random_walk"])
def test_the_likelihood_is_that_of_the_structural_form(system, dynamics):
    component = SimultaneousEquations(*SYSTEMS[system], dynamics=dynamics)
    noise = ss.MeasurementNoise().on(*component.endogenous, correlated=True)
    data, params = drawn(component + noise)
    expected = structural_loglike(component, data, params)
    assert loglike(component + noise, data, params, "profile") == approx(expected, rel=1e-8)


@every_system
def test_the_map_back_gives_the_structural_coefficients(system):
    component = SimultaneousEquations(*SYSTEMS[system])
    data, params = drawn(with_noise(component))
    B, _, terms = structural_form(component, data, params)
    C = dict(zip(terms, np.random.default_rng(1).normal(size=len(terms)), strict=True))

    def reduced(y, x):
        column = [C.get(f"{name}.{x}", 0) for name in component.equations]
        return np.linalg.solve(B, column)[component.endogenous.index(y)]

    found, block = component.restrictions, component._structure.block
    values = {component.symbols[name]: params[name] for name in component.parameters}
    state = sp.Matrix([reduced(*cell) for cell in found.columns])
    back = sp.SparseMatrix(len(C), len(C), block.coefficient_map).xreplace(values) * state
    assert dict(zip(block.coefficients, map(float, back), strict=True)) == approx(C)
    whole = [float(entry) for entry in found.theta.xreplace(values) * state]
    assert whole == approx([reduced(*cell) for cell in found.rows])


@pytest.mark.parametrize("dynamics", ["constant", "random_walk"])
def test_free_changes_no_result(dynamics):
    default = with_noise(market(dynamics=dynamics))
    chosen = with_noise(market(dynamics=dynamics, free=[("q", "w"), *PAPERS_FREE]))
    data, params = drawn(default)
    assert loglike(chosen, data, params) == approx(loglike(default, data, params), rel=1e-10)


def test_var_dynamics_from_a_known_start():
    mean = [ss.Param(f"mu{i}") for i in range(5)]
    component = market(dynamics="var", initial=ss.Known(mean, np.eye(5), at=0))
    data, params = drawn(with_noise(component), n=1)
    cells = [(i, j) for i in range(1, 6) for j in range(1, 6)]
    labels = [f"var[{i}]" if i == j else f"cov[{min(i, j)},{max(i, j)}]" for i, j in cells]
    Q = np.reshape([params[f"equations.{label}"] for label in labels], (5, 5))
    phi = np.reshape([params[f"equations.phi[{i},{j}]"] for i, j in cells], (5, 5))
    slopes = {component.symbols[name]: params[name] for name in ("demand.p", "supply.p")}
    theta = np.array(component.restrictions.theta.xreplace(slopes), float)
    Z = np.kron(np.eye(2), [*data.loc[0, ["d", "s", "w"]], 1]) @ theta
    F = Z @ (phi @ phi.T + Q) @ Z.T + structural_form(component, data, params)[1]
    error = data.loc[0, ["q", "p"]].to_numpy() - Z @ phi @ [params[mu.name] for mu in mean]
    expected = -(np.linalg.slogdet(2 * np.pi * F)[1] + error @ np.linalg.solve(F, error)) / 2
    assert loglike(with_noise(component), data, params) == approx(expected, rel=1e-10)


def test_var_dynamics_start_diffuse_with_a_full_covariance():
    component = market(dynamics="var", name="market")
    assert component.system.initial.diffuse == component.system.states
    assert "market.phi[5,1]" in component.parameters
    constraints = component._structure.space.constraints
    assert [
        constraint.size for constraint in constraints if isinstance(constraint, CovarianceMatrix)
    ] == [5]


def test_each_equation_says_how_to_start_its_slopes():
    component = market()
    slope = component.symbols["demand.p"]
    expected = Slopes((slope,), "q", ("p",), (None, "d"), ("d", "s", "w", None))
    assert component._structure.block.constraints[0] == expected


def test_drift_variances_are_bounded_and_can_be_fixed():
    model = market(dynamics="random_walk").restrict({"supply.w_var": 0})
    space = model._structure.space
    bounded = {name for name, low in zip(space.names, space.lower, strict=True) if low == 0}
    assert bounded == set(model.parameters) - {"demand.p", "supply.p"}
    assert len(bounded) == 4


def test_names_stay_text():
    odd = "100% a_b"
    equations = {"pi": Equation("E", [odd, "1/0"]), "x^2": Equation("E", [odd, "lambda"])}
    found = SimultaneousEquations(equations, ["E", odd]).restrictions
    assert f"{odd}[1/0]" in str(found) and f"x^2.{odd}" in str(found)
    assert r"\mathrm{100\%\ a\_b[lambda]}" in found._repr_latex_()


def test_a_wide_theta_keeps_its_column_labels():
    equations = MARKET | {"demand": Equation("q", ["p", "d" * 30])}
    assert f"  1 p[{'d' * 30}]" in str(SimultaneousEquations(equations, ["q", "p"]).restrictions)


def test_the_rank_condition_is_checked():
    equations = {
        "a": Equation("q", ["p", "r"]),
        "b": Equation("p", ["q", "d", "s"]),
        "c": Equation("r", ["q"]),
    }
    with pytest.raises(ss.ModelError, match=r"'a' is not identified.*rank condition"):
        SimultaneousEquations(equations, ["q", "p", "r"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": MARKET | {"demand": Equation("q", ["p", "s"])}}, "'supply'.*order"),
        ({"equations": {"a": Equation("q", "d"), "b": Equation("q", "s")}}, "solved for 'p'"),
        ({"equations": list(MARKET.values())}, "must map names"),
        ({"endogenous": ["q"]}, "one equation for each"),
        ({"endogenous": ["qq", "p"]}, "Did you mean 'qq'"),
        ({"endogenous": ["q", "q"]}, "twice"),
        ({"dynamics": "randomwalk"}, "Did you mean 'random_walk'"),
        ({"free": PAPERS_FREE}, "coefficients on 'w'"),
        ({"free": [("q", "intercpt")]}, "Did you mean 'intercept'"),
        ({"free": ["q", "p"]}, "pairs"),
    ],
)
def test_bad_systems_are_refused(changes, message):
    with pytest.raises(ss.ModelError, match=message):
        SimultaneousEquations(**{"equations": MARKET, "endogenous": ["q", "p"]} | changes)


def test_a_free_coefficient_that_must_be_zero_is_refused():
    free = [("p", "d"), ("p", "w"), ("p", "s"), ("p", "intercept"), ("q", "intercept")]
    with pytest.raises(ss.ModelError, match="coefficients on 's'"):
        SimultaneousEquations(*SYSTEMS["recursive"], free=free)


@pytest.mark.parametrize(
    ("regressors", "message"),
    [(["q"], "both sides"), (["d", "d"], "twice"), (["intercept"], "constant"), ([1], "columns")],
)
def test_bad_equations_are_refused(regressors, message):
    with pytest.raises(ss.ModelError, match=message):
        Equation("q", regressors)


def drifting_market(n=40):
    initial = ss.Known([ss.Param(f"mu{i}") for i in range(5)], np.eye(5), at=0)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 5)), columns=[*"qpdsw"])
    return with_noise(market(dynamics="var", initial=initial)), data


def test_a_likelihood_with_no_maximum_is_named():
    model, data = drifting_market(30)
    with pytest.raises(ss.EstimationError, match="has no maximum on these data"):
        model.fit(data, method=ss.ML(starts=1))
    for method in (ss.ML(starts=1, max_iter=3), ss.EM(max_iter=3)):
        with pytest.warns(ss.ConvergenceWarning, match="has no maximum on these data"):
            assert np.isfinite(model.fit(data, method=method).loglike)


def test_a_floor_on_the_noise_or_a_random_walk_leaves_no_spike():
    _, data = drifting_market()
    floor = ss.MeasurementNoise(ss.Param("floor", lower=0.1)).on("q", "p")
    for model in (market(dynamics="var") + floor, with_noise(market(dynamics="random_walk"))):
        with pytest.warns(ss.ConvergenceWarning, match=r"optimum\. Raise `max_iter`"):
            model.fit(data, method=ss.ML(starts=1, max_iter=1))
