"""The language: parameters, restrictions, starts, identity, printing and bad arguments."""

import dataclasses
import math
import pickle
import re
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import ssdsl as ss
from ssdsl import AR, Cycle, Known, LocalLevel, Param, Regression, StateSpace

NOISE = ss.MeasurementNoise()
y = np.random.default_rng(0).normal(size=40).cumsum()
a, b, v = Param("a"), Param("b"), Param("v")
LEVEL_VAR, NOISE_VAR = Param("level.var"), Param("noise.var")


def bounds(model, name):
    space = model._structure.space
    return space.lower[space.names.index(name)], space.upper[space.names.index(name)]


def test_settings_are_part_of_a_param_and_merge_by_name():
    assert Param("a", lower=0) != a == Param("a") != ss.Input("a")
    assert pickle.loads(pickle.dumps(Param("a", 1, 0, 2))) == Param("a", 1, 0, 2)
    model = LocalLevel(Param("v", start=2)) + ss.MeasurementNoise(Param("v", upper=3))
    assert model.symbols == {"v": Param("v", start=2, upper=3)}
    with pytest.raises(AttributeError):
        a.lower = 0


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Cycle(damping=a), (0, 1)),
        (Cycle(damping=2 * a), (0, 0.5)),
        (Cycle(damping=Param("a", lower=-5, upper=5)), (0, 1)),
        (Cycle(damping=a) + Cycle(damping=Param("a", upper=0.9)), (0, 0.9)),
        (Cycle(damping=a) + ss.OrnsteinUhlenbeck(Param("a", lower=0.1)), (0.1, 1)),
        (Cycle().restrict({"cycle.period": 4 * a}), (0.5, math.inf)),
        (LocalLevel(1 - a) + ss.MeasurementNoise(a), (0, 1)),
        ((LocalLevel() + NOISE).restrict({"level.var": a * NOISE_VAR}), (0, math.inf)),
    ],
    ids=str,
)
def test_a_param_keeps_within_the_bounds_of_all_its_uses(model, expected):
    assert bounds(model, "a") == expected


def test_an_expression_keeps_within_bounds_even_once_saved(tmp_path):
    model = Cycle(8, a * b, 1)
    assert model.symbols == {"a": a, "b": b}
    model.condition(y, {"a": 1, "b": 0.5}).save(tmp_path / "fit.json")
    for each in (model, ss.load(tmp_path / "fit.json").model):
        with pytest.raises(ss.ModelError, match=r"cycle\.damping"):
            each.loglike(y, {"a": -1, "b": 0.5})


def test_a_value_that_the_matrices_lose_is_no_parameter():
    assert Cycle(a * b, 0, 1).loglike(y, {}) == pytest.approx(AR(0, var=1).loglike(y, {}))


def test_ties_across_series():
    assert LocalLevel(v).on("a", "b").parameters == ("v",)
    levels = LocalLevel().on("a", "b")
    each = (levels + ss.MeasurementNoise(2 * LEVEL_VAR)).system
    assert each.H == 2 * each.Q
    first = (levels + ss.MeasurementNoise(Param("level.var[a]"))).system
    assert first.Q[0, 0] * sp.eye(2) == first.H


@pytest.mark.parametrize(
    "r",
    [
        {"level.var": 2 * NOISE_VAR},
        {LEVEL_VAR: 2 * NOISE_VAR},
        sp.Eq(LEVEL_VAR, 2 * NOISE_VAR),
        [sp.Eq(LEVEL_VAR / NOISE_VAR, 2), sp.Eq(NOISE_VAR, NOISE_VAR)],
        [sp.Eq(LEVEL_VAR - NOISE_VAR, NOISE_VAR), sp.Eq(LEVEL_VAR, 2 * NOISE_VAR)],
    ],
    ids=str,
)
def test_forms_of_a_restriction(r):
    model = (LocalLevel() + NOISE).restrict(r)
    assert model.parameters == ("noise.var",)
    assert model.system.Q == 2 * model.system.H


def test_a_restriction_takes_the_root_within_bounds():
    assert LocalLevel().restrict([sp.Eq(LEVEL_VAR**2, 4)]).system.Q[0, 0] == 2


def test_restrictions_follow_their_terms():
    fixed = LocalLevel().restrict({"level.var": 3})
    assert sp.diag(LEVEL_VAR, 3) == (LocalLevel() + fixed).system.Q
    assert fixed.on("a", "b").system.Q == (fixed + NOISE.on("a", "b")).system.Q == 3 * sp.eye(2)
    drifting = Regression(np.c_[y, y**2], varying=True).restrict({"regression.x2_var": 3})
    assert sp.diag(0, Param("regression2.x2_var"), 3) == (Regression(y**3) + drifting).system.Q


def test_restrictions_on_copies(tmp_path):
    pair = LocalLevel().on("a", "b").restrict(dict.fromkeys(["level.var[a]", "level.var[b]"], v))
    assert pair.parameters == ("v",)
    model = pair.restrict({"v": LEVEL_VAR}).restrict({"level.var": 3})
    assert 3 * sp.eye(2) == model.system.Q
    model.condition(pd.DataFrame({"a": y, "b": y[::-1]}), {}).save(tmp_path / "fit.json")
    assert ss.load(tmp_path / "fit.json").model.system == model.system


def test_a_restricted_model_keeps_the_default_likelihood_in_a_sum():
    nested = Cycle(damping=1, var=1).restrict({"cycle.period": 8})
    assert nested.condition(y, {}).likelihood == "marginal"
    assert (nested + NOISE).condition(y, {"noise.var": 1}).likelihood == "marginal"
    assert Cycle(8, 1, 1).condition(y, {}).likelihood == "diffuse"


@pytest.mark.parametrize(
    ("model", "n_diffuse"),
    [
        (AR(2), 0),
        (AR(2, [1.5, -0.5]), 2),
        (AR(2, [a, 1 - a]), 2),
        (AR(3, [2 + a, -1 - 2 * a, a]), 3),
        (AR(2, [1.99, None]), 0),
        (AR(3, [2.5, None, None]), 0),
        (AR(1, Param("a", lower=1)), 1),
        (AR(1, 1 + a**2), 1),
        (AR(1, a - 5), 0),
        (AR(1, 1 + 1e6 * a), 0),
        (AR(1).restrict({"ar.phi1": 1}), 1),
        (Cycle(damping=1), 2),
        (ss.ARIMA((1, 2, 1), (1, 1, 0, 4)), 6),
        (StateSpace(T=[[0.5, 1], [0, 1]]), 2),
        (StateSpace(T=[[1, 1], [0, 0.5]]), 1),
        (StateSpace(T=sp.exp(sp.Matrix([[-1, a], [1, -1]]))), 0),
    ],
    ids=lambda x: str(x)[:40],
)
def test_default_starts(model, n_diffuse):
    assert model._structure.block.starts.count("diffuse") == n_diffuse


def test_the_stationary_start_of_a_large_numeric_system():
    system = AR(5, [0.3, 0.1, -0.2, 0.1, 0.2], 2).system
    T, Q, P = (np.array(x, float) for x in (system.T, system.Q, system.initial.cov))
    np.testing.assert_allclose(P, T @ P @ T.T + Q)


@attrs.frozen
class Own(ss.Component):
    source: Any

    def block(self):
        value = self.source() if callable(self.source) else self.source[0]
        return ss.System(H=[[2 if value is True else value]])


def test_the_cache_tells_users_components_apart():
    held = [3]
    mutable, closure = Own(held), Own(lambda: held[0])
    for value in (3, 4, 1, True):
        held[0] = value
        for component in (mutable, closure, Own(np.array(held, object)), Own({0: value})):
            assert (component + LocalLevel()).system.H[0, 0] == (2 if value is True else value)
    assert Own(np.ones(2)) == Own(np.ones(2)) != Own(np.full(2, 5))


def test_components_without_attrs():
    @dataclasses.dataclass(frozen=True)
    class Plain(ss.Component):
        var: Any = None

        def block(self):
            return ss.System(H=[[self.param("var")]])

    assert [Plain(x).on("a").system.H[0, 0] for x in (2, 3)] == [2, 3]
    assert (Plain() + Plain()).parameters == ("custom.var", "custom2.var")


def test_equal_structures_keep_their_own_regressors():
    first, second = (Regression(x) + NOISE for x in (np.cos(y), np.sin(y)))
    assert first._structure is second._structure
    assert first != second
    assert first == Regression(np.cos(y)) + NOISE
    assert first.loglike(y, {"noise.var": 1}) != second.loglike(y, {"noise.var": 1})


def test_arguments_are_copied_and_frozen():
    phi, loadings = [0.5, 0.1], {"a": 1}
    factor = ss.Factor(AR(2, phi), loadings)
    phi[0] = loadings["a"] = 9
    assert (factor.system.T[0, 0], factor.system.Z[0, 0]) == (0.5, 1)
    with pytest.raises(TypeError):
        factor.loadings["a"] = 2


def test_labelled_arguments_go_by_name():
    assert AR(2, {"phi2": 0.1, "ar.phi1": 0.5}).system == AR(2, [0.5, 0.1]).system
    assert Regression(["p", "q"], varying=pd.Index(["q"])).parameters == ("regression.q_var",)


def test_huge_whole_numbers():
    model = LocalLevel(10**30 * v) + ss.MeasurementNoise(sp.Integer(10**30) * v)
    expected = (LocalLevel(1) + ss.MeasurementNoise(1)).loglike(y, {})
    assert model.loglike(y, {"v": 1e-30}) == pytest.approx(expected)


def test_hostile_names_stay_text():
    name = "a\n$\\end{x}%<b>\x1b[0m"
    model = (LocalLevel(Param(name), name=name) + ss.MeasurementNoise(1)).on(name, "b")
    plain = (LocalLevel(v) + ss.MeasurementNoise(1)).on("a", "b").system
    result = model.condition(pd.DataFrame({name: y, "b": y[::-1]}), {name: 2})
    assert np.array_equal(np.array(result.system.Q, float), 2 * np.eye(2))
    for system in (model.system, result.system):
        assert repr(system).replace("\n", "").isprintable()
        assert repr(system).count("\n") == repr(plain).count("\n")
        latex = system._repr_latex_()[2:-2]
        assert latex.isprintable()
        assert not re.search(r"(?<!\\)[$%]|\\end\{x|<b", latex)


BAD = [
    ("level.var", lambda: LocalLevel(-1)),
    ("level.var", lambda: LocalLevel("1")),
    ("level.var", lambda: (LocalLevel(1), LocalLevel(True))),
    ("level.var", lambda: LocalLevel([1])),
    ("level.var", lambda: LocalLevel(np.nan)),
    ("level.var", lambda: LocalLevel(10**400)),
    ("level.var", lambda: LocalLevel(np.complex128(1 + 1j))),
    ("level.var", lambda: LocalLevel(sp.I * a)),
    ("level.var", lambda: LocalLevel(sp.oo * a)),
    ("Param", lambda: LocalLevel(sp.Symbol("a"))),
    ("numeric form", lambda: StateSpace(T=sp.Function("f")(a))),
    ("name", lambda: LocalLevel(name=3)),
    ("'diffuse'", lambda: LocalLevel(initial="difuse")),
    ("2 states", lambda: LocalLevel(initial=Known([0, 0], np.eye(2)))),
    ("stationary", lambda: LocalLevel(initial="stationary").system.initial),
    ("stationary", lambda: AR(1, 1.5, initial="stationary").system.initial),
    ("`p`", lambda: (AR(1), AR(True))),
    ("`p`", lambda: (AR(1), AR(1.0))),
    ("`phi`", lambda: AR(2, [0.5])),
    ("phi2", lambda: AR(2, {"phi3": 0.5})),
    ("set", lambda: AR(2, {0.1, 0.5})),
    ("limit", lambda: AR(10**9)),
    ("limit", lambda: ss.ARMA(0, 1999)),
    ("limit", lambda: ss.ARIMA((1, 1, 1), (0, 1, 1, 10**400))),
    ("limit", lambda: ss.Seasonal(1e300, harmonics=10**30)),
    ("limit", lambda: Regression("x", lags=range(10**12))),
    ("limit", lambda: StateSpace(T=np.broadcast_to(1.0, (10**5, 10**5)))),
    ("limit", lambda: NOISE.on(*map(str, range(999)), correlated=True).parameters),
    ("period", lambda: ss.Seasonal(1)),
    ("cycle.damping", lambda: Cycle(damping=2)),
    ("weights", lambda: ss.MeasurementNoise(weights=y)),
    ("`X`", lambda: Regression(None)),
    ("`lags`", lambda: Regression("x", lags=2)),
    ("lag", lambda: Regression("x", lags=[10**30])),
    ("`varying`", lambda: Regression("x", varying=1.5)),
    ("'price'", lambda: Regression("price", varying=["prise"])),
    ("loading", lambda: ss.Factor(AR(1), {"a": "one"})),
    ("keys of T", lambda: StateSpace(T={(-1, 0): 1}, states=["a"])),
    ("`states`", lambda: StateSpace(T=1, states=3)),
    ("symmetric", lambda: StateSpace(H=[[1, 0.5], [0, 1]])),
    ("`diffuse`", lambda: Known(0, 1, diffuse=3)),
    ("`at`", lambda: Known(0, 1, at=np.arange(2))),
    ("variance", lambda: Known(0, -1)),
    ("`correlated`", lambda: NOISE.on("a", "b", correlated="no")),
    ("distinct", lambda: NOISE.on("a", "a")),
    ("already", lambda: NOISE.on("a").on("b")),
    ("instance", lambda: LocalLevel + NOISE),
    ("conflicting", lambda: (AR(1, Param("a", 0.1)) + AR(1, Param("a", 0.2))).parameters),
    ("data column", lambda: (AR(1, a) + Regression("a")).parameters),
    ("no room", lambda: Cycle(a, a).parameters),
    ("start of 'a'", lambda: Cycle(damping=Param("a", start=2)).parameters),
    ("'level.var'", lambda: LocalLevel().restrict({"level.vr": 1})),
    ("'level.var'", lambda: LocalLevel().restrict({"level.var": -1})),
    ("cycle.period", lambda: Cycle().restrict({"cycle.period": 0})),
    ("ou.rate", lambda: ss.OrnsteinUhlenbeck().restrict({"ou.rate": 0})),
    ("contradicts", lambda: LocalLevel().restrict([sp.Eq(LEVEL_VAR, k) for k in (1, 2)])),
]


@pytest.mark.parametrize(("named", "build"), BAD)
def test_bad_arguments_are_named(named, build):
    with pytest.raises(ss.ModelError, match=re.escape(named)):
        build()
