"""What every component must do. A new one joins by a line in `COMPONENTS`."""

import copy
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import ssdsl as ss
from tests.cases import random_params
from tests.storage.answers import DampedTrend

# The default name, the class, its arguments, its parameters, and its first state.
COMPONENTS = [
    ("noise", ss.MeasurementNoise, {"weights": "w"}, "var", None),
    ("level", ss.LocalLevel, {}, "var", "value"),
    ("trend", ss.LocalLinearTrend, {}, "level_var slope_var", "level"),
    ("trend", ss.DampedTrend, {}, "damping level_var slope_var", "level"),
    ("drift", ss.Drift, {}, "", "value"),
    ("events", ss.Events, {"dates": {"e": [3, 9]}}, "", "e"),
    ("trend", ss.SmoothTrend, {}, "var", "level"),
    ("seasonal", ss.Seasonal, {"period": 3}, "var", "value"),
    ("seasonal", ss.Seasonal, {"period": 3.5}, "var", "value"),
    ("cycle", ss.Cycle, {}, "period damping var", "value"),
    ("ar", ss.AR, {"p": 2}, "phi1 phi2 var", "value"),
    ("arma", ss.ARMA, {"p": 1, "q": 1}, "phi1 theta1 var", "value"),
    ("arima", ss.ARIMA, {"order": (0, 1, 1)}, "theta1 var", "value"),
    ("ou", ss.OrnsteinUhlenbeck, {}, "rate var", "value"),
    ("intercept", ss.Intercept, {}, "", "value"),
    ("regression", ss.Regression, {"X": "x", "varying": True}, "x_var", "x"),
    ("effect", ss.RandomEffect, {"column": "x"}, "var", "value"),
    ("custom", ss.StateSpace, {"T": 0.5, "Z": 1, "Q": ss.Param("custom.q")}, "q", "state1"),
    ("damped", DampedTrend, {}, "damping var", "level"),
]
ERROR = ss.MeasurementNoise(name="error")
N = 30
INPUTS = pd.DataFrame({"x": np.cos(np.arange(N) * 1.7), "w": 1 + np.arange(N) % 3})


@attrs.frozen
class Case:
    name: str
    kind: type
    arguments: dict
    labels: str
    state: str | None

    def __call__(self, **more):
        return self.kind(**self.arguments, **more)

    @property
    def parameters(self):
        return tuple(f"{self.name}.{label}" for label in self.labels.split())


@pytest.fixture(params=COMPONENTS, ids=lambda row: row[1].__name__)
def case(request):
    return Case(*request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def data(rng):
    frame = INPUTS.assign(**{name: rng.normal(size=N) for name in "ab"})
    return lambda target: ss.Data(frame, target=target)


def test_names(case):
    assert case().parameters == case.parameters
    assert case().system.states[:1] == ((f"{case.name}.{case.state}",) if case.state else ())
    if case.kind not in (ss.StateSpace, ss.Regression, ss.Events):
        assert case(name="my").parameters == tuple(f"my.{x}" for x in case.labels.split())
        second = tuple(f"{case.name}2.{x}" for x in case.labels.split())
        assert (case() + case()).parameters == case.parameters + second


def test_order_of_terms_and_backends_agree(case, rng):
    y, params = data(rng)("a"), random_params(case() + ERROR, rng)
    expected = (case() + ERROR).loglike(y, params)
    assert (ERROR + case()).loglike(y, params) == pytest.approx(expected)
    assert sum([case(), ERROR]).loglike(y, params, backend="sem") == pytest.approx(expected)


def test_fixing_and_tying(case, rng):
    model, y = case() + ERROR, data(rng)("a")
    params = random_params(model, rng)
    expected = pytest.approx(model.loglike(y, params, likelihood="diffuse"))
    fixed = model.restrict(params)
    assert fixed.parameters == ()
    assert fixed.loglike(y, {}, likelihood="diffuse") == expected
    keywords = {x: params[f"{case.name}.{x}"] for x in case.labels.split()}
    keywords = {x: value for x, value in keywords.items() if x in attrs.fields_dict(case.kind)}
    rest = {n: x for n, x in params.items() if n.removeprefix(f"{case.name}.") not in keywords}
    assert (case(**keywords) + ERROR).loglike(y, rest, likelihood="diffuse") == expected
    ratio = ss.Param("error.var") / params["error.var"]
    tied = case(**{x: value * ratio for x, value in keywords.items()}) + ERROR
    assert tied.loglike(y, rest, likelihood="diffuse") == expected


def test_initial(case):
    if not case.state:
        with pytest.raises(ss.ModelError, match="no states"):
            case(initial="diffuse")
        return
    states = case().system.states
    assert case(initial="diffuse").system.initial.diffuse == states
    mean, cov = np.arange(len(states)) + 1, 2 * np.eye(len(states))
    assert case(initial=ss.Known(mean, cov)).system.initial == ss.Known(mean, cov)
    partly = case(initial=ss.Known(mean, cov, diffuse=[case.state]))
    assert partly.system.initial.diffuse == states[:1]


def test_copies_are_independent_and_correlation_nests_them(case, rng):
    single, pair, y = case() + ERROR, case().on("a", "b") + ERROR, data(rng)
    params = {s: random_params(single, rng) for s in "ab"}
    both = {f"{name}[{s}]": x for s in "ab" for name, x in params[s].items()}
    assert set(pair.parameters) == set(both)
    expected = pytest.approx(sum(single.loglike(y(s), params[s]) for s in "ab"))
    assert pair.loglike(y(["a", "b"]), both) == expected
    if not case.labels:
        with pytest.raises(ss.ModelError, match="no disturbances"):
            _ = case().on("a", "b", correlated=True).parameters
        return
    joint = case().on("a", "b", correlated=True) + ERROR
    covs = set(joint.parameters) - set(both)
    assert covs and all(name.endswith("cov[a,b]") for name in covs)
    assert joint.loglike(y(["a", "b"]), both | dict.fromkeys(covs, 0)) == expected
    both |= dict.fromkeys(covs, 0.2)
    correlated = joint.loglike(y(["a", "b"]), both)
    assert correlated != expected
    assert joint.loglike(y(["a", "b"]), both, backend="sem") == pytest.approx(correlated)


def test_factor(case):
    own, factor = case().system, ss.Factor(case(), {"a": 1, "b": None})
    loadings = sp.Matrix([1, factor.symbols["factor.loading[b]"]])
    assert set(factor.parameters) == {*case.parameters, "factor.loading[b]"}
    system = factor.system
    assert (system.T, system.Q, system.initial) == (own.T, own.Q, own.initial)
    assert (loadings * own.Z, loadings * own.H * loadings.T) == (system.Z, system.H)


def test_is_a_value(case):
    component = case().on("a", "b")
    assert component.parameters is not None
    for twin in (pickle.loads(pickle.dumps(component)), copy.deepcopy(component)):
        assert twin == component and hash(twin) == hash(component)
        assert twin.system == component.system
    assert component != case() != case(name="other")
    assert repr(component).startswith(case.kind.__name__)
    assert repr(component).endswith(".on('a', 'b')")
    with pytest.raises(AttributeError):
        component.name = "other"


@pytest.mark.filterwarnings("ignore:The model does not identify")  # an MA part and noise
def test_a_fit_of_its_own_simulation_beats_the_truth(case, rng):
    model = case() + ERROR
    truth = random_params(model, rng)
    y = ss.Data(INPUTS.assign(y=model.simulate(INPUTS, truth, seed=1)), target="y")
    for backend in ("kalman", "sem"):
        fit = model.fit(y, ss.ML(starts=1), backend, start=truth)
        assert fit.loglike >= model.loglike(y, truth) - 1e-8
        assert fit.loglike == pytest.approx(model.loglike(y, fit.params))
