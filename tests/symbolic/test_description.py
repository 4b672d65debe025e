"""Descriptions: that their equations are the model, and that names stay text."""

import re

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import ssdsl as ss
from tests.symbolic import sums

NOISE = ss.MeasurementNoise()
t, j = sp.symbols("t j", integer=True)


def test_the_basic_structural_model():
    model = ss.LocalLinearTrend() + ss.Seasonal(52) + ss.AR(2) + ss.Regression("x") + NOISE
    text = str(model.describe())
    assert [re.split("   ", line)[0] for line in text.splitlines()[:5]] == [
        "y[t] = μ[t] + γ[t] + ψ[t] + β x[t] + ε[t]",
        "μ[t] = μ[t-1] + ν[t-1] + η[t]",
        "ν[t] = ν[t-1] + ζ[t]",
        "γ[t] = -Σ(j=1…51) γ[t-j] + ω[t]",
        "ψ[t] = φ₁ ψ[t-1] + φ₂ ψ[t-2] + κ[t]",
    ]
    assert "η[t] ~ N(0, σ²_η)" in text and "σ²_η: trend.level_var" in text
    assert all(name in text for name in model.parameters)
    assert r"\mu_{t} &= \mu_{t-1} + \nu_{t-1} + \eta_{t}" in model._repr_latex_()


def test_a_users_own_matrices_get_the_same_letters():
    own = ss.StateSpace(T=[[1, 1], [0, ss.Param("rho")]], Z=[[1, 0]], Q=sp.diag(0, 1), H=[[2]])
    assert str(own.describe()).startswith("y[t] = μ[t] + ε[t]")
    assert "ν[t] = ρ ν[t-1] + ζ[t]" in str(own.describe())


def test_an_arima_is_its_differences_and_an_arma():
    lines = str(ss.ARIMA((1, 1, 1), seasonal=(0, 1, 0, 12)).describe()).splitlines()
    assert lines[1] == "μ[t] = μ[t-1] + μ[t-12] - μ[t-13] + ψ[t]"
    assert lines[2].startswith("ψ[t] = φ₁ ψ[t-1] + κ[t] + θ₁ κ[t-1] ")


def written_out(equations):
    """With an equation for each harmonic, and no sums."""
    counts = {
        term.function.base: term.limits[0][2]
        for term in equations[0].atoms(sp.Sum)
        if len(term.function.indices) == 2
    }
    for equation in equations:
        if len(equation.lhs.indices) == 1:
            yield equation.lhs, equation.rhs.doit()
        else:
            counts[None] = counts.pop(equation.lhs.base, None) or counts[None]
            last = counts[None]
            yield from (
                (equation.lhs.subs(j, h), equation.rhs.subs(j, h)) for h in range(1, last + 1)
            )


@pytest.mark.parametrize("seed", range(30, 60))
def test_the_equations_have_the_models_spectrum(seed):
    """With every variance 1, so that the equations alone decide it."""
    model, params, _ = sums.random_sum(seed)
    params |= {name: 1 for name in params if name.endswith("var")}
    values, omega = {model.symbols[name]: x for name, x in params.items()}, 0.7
    sides = list(written_out(model.describe().equations))
    rows = [
        {x: complex(weight.xreplace(values)) for x, weight in _by_variable(left - right)}
        for left, right in sides
    ]
    defined = [(left.base, *left.indices[:-1]) for left, _ in sides]
    names = list(
        dict.fromkeys([*defined, *((x.base, *x.indices[:-1]) for row in rows for x in row)])
    )
    matrix = np.zeros((len(rows), len(names)), complex)
    for i, row in enumerate(rows):
        for x, weight in row.items():
            lag = int(t - x.indices[-1])
            matrix[i, names.index((x.base, *x.indices[:-1]))] += weight * np.exp(-1j * omega * lag)
    responses = np.linalg.solve(matrix[:, : len(rows)], matrix[:, len(rows) :])[0]
    system = model.system
    T, Z, Q, H = (
        np.array(x.xreplace(values), float) for x in (system.T, system.Z, system.Q, system.H)
    )
    transfer = Z @ np.linalg.inv(np.eye(len(T)) - T * np.exp(-1j * omega))
    assert (abs(responses) ** 2).sum() == approx((transfer @ Q @ transfer.conj().T + H).item())


def _by_variable(value):
    return [(x, value.diff(x)) for x in value.atoms(sp.Indexed)]


def test_covariances_starts_and_shared_terms_are_stated():
    model = (ss.LocalLevel() + NOISE).on("a", "b", correlated=True)
    assert "Cov(η₁[t], η₂[t]) = σ_η₁η₂" in str(model.describe())
    panel = str((ss.RandomEffect(var=2) + ss.AR(1).shared()).describe())
    assert "Var(α) = 2" in panel and "common to all units: ψ" in panel
    known = str(ss.LocalLevel(initial=ss.Known([3], [[4]], at=0)).describe())
    assert "E(μ[0]) = 3" in known and "Var(μ[0]) = 4" in known


@pytest.mark.parametrize("name", [r"\input{x} 5% $", r"}\end{aligned}<b>&_^", "two\nlines\x1b"])
def test_names_stay_text(name):
    param = ss.Param(f"{name}!")
    model = ss.AR(2, phi=[param, None], name=name) + ss.Regression(f"{name}?") + ss.LocalLevel()
    closed = ss.AR(1, phi=[param]) + NOISE
    shown = [model.on(name, "b").describe(), model.autocovariances().parts[name]]
    for answer in (*shown, closed.reduced_form(), closed.steady_state()):
        latex = answer._repr_latex_()[2:-2]
        assert latex.isprintable() and latex.count(r"\end{aligned}") == 1
        assert not re.search(r"(?<!\\)[$%]|\\input|<b", latex)
    assert not any("\x1b" in str(answer) for answer in shown)


def test_a_large_model_is_cut_short_in_print_but_not_in_its_equations():
    description = ss.LocalLevel().on(*(f"s{i}" for i in range(100))).describe()
    assert len(description.equations) == 200 and "and 160 more equations" in str(description)
