from xml.etree import ElementTree

import attrs
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssdsl as ss
from ssdsl.optimize.objective import ChiSquare, Optimum
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.results.summary import Summary, estimates_table
from tests import cases

LEVEL = ss.LocalLevel() + ss.MeasurementNoise()


def quarterly():
    rng = np.random.default_rng(0)
    values = rng.normal(size=60).cumsum() + rng.normal(size=60)
    return pd.Series(values, pd.period_range("2001Q1", periods=60, freq="Q"))


def test_z_and_p_values():
    table = estimates_table(pd.Series([1.0, -3, 2, 2]), pd.Series([2, 1.5, np.nan, 0]))
    assert table.z[:2].tolist() == [0.5, -2]
    assert table.p_value[:2].tolist() == approx(2 * stats.norm.sf([0.5, 2]))
    assert table.p_value[2:].isna().all()


def test_every_kind_of_text_stays_text():
    name = "<b>&$x$</b>"
    summary = Summary(name, {name: name}, {name: pd.DataFrame({name: [name]}, [name])}, [name])
    assert list(ElementTree.fromstring(summary._repr_html_()).itertext()) == [name] * 8
    assert str(summary).count(name) == 8


def test_long_tables_are_cut():
    assert "and 880 more" in str(Summary("t", tables={"x": pd.DataFrame({"a": range(1000)})}))


def test_a_fit_reports_its_data_estimates_and_checks():
    y = quarterly()
    x = pd.Series(np.cos(np.arange(60)), y.index, name="price")
    fit = (LEVEL + ss.Regression(x)).fit(y.drop(y.index[[5, 9]]))
    text = str(fit.summary())
    figures = [fit.std_errors["noise.var"], fit.coefficients.estimate["price"]]
    assert all(f"{value:.5g}" in text for value in figures)
    assert all(word in text for word in ("quarterly", "2 gaps", "ljung_box", f"{fit.aic:.3f}"))


def test_parameters_on_a_bound_are_named():
    y = np.random.default_rng(1).normal(size=40) + np.tile([2, -2], 20)
    assert LEVEL.fit(y).summary()._notes == (
        "On a bound, so without a standard error: 'level.var'.",
    )


def test_unidentified_parameters_are_named():
    with pytest.warns(UserWarning, match="identify"):
        summary = (LEVEL + ss.MeasurementNoise()).fit(quarterly()).summary()
    assert (
        "Not identified, as other values fit as well: 'noise.var', 'noise2.var'." in summary._notes
    )
    assert summary._tables["Parameters"].std_error.notna().tolist() == [True, False, False]


def test_estimates_outside_the_model_are_still_shown():
    record, theta = LEVEL.fit(quarterly())._conditioned, np.array([-0.5, 2.0])
    optimum = Optimum(theta, True, np.zeros(0), cov=np.eye(2) / 16, notes=("From the method.",))
    optimum = attrs.evolve(optimum, overidentification=ChiSquare(3.5, 2, 0.17))
    invalid = ConditionedStates(record.likelihood, theta, None)
    summary = ss.Fit(LEVEL, invalid, optimum, "ALS").summary()
    assert summary._tables["Parameters"].eval("estimate / std_error").tolist() == [-2, 8]
    assert summary._notes[0] == "From the method."
    assert "No likelihood" in summary._notes[1] and "'level.var' is a variance" in summary._notes[1]
    assert "overidentification        3.5   2   0.1700" in str(summary)


def test_periods_inside_a_span_are_not_gaps():
    y = quarterly().where(np.arange(60) % 4 == 3).mask(np.arange(60) == 19)
    data = ss.Data(y.to_frame("y"), span=4)
    assert "quarterly, 4 gaps" in str(ss.LocalLevel(var=1).condition(data, {}).summary())


def test_a_short_series_has_a_note_for_its_diagnostics():
    assert "No diagnostics" in str(ss.LocalLevel().fit([1.0, 3, 2]).summary())


@pytest.mark.parametrize("case", ["factor", "shared", "repeated", "totals", "uneven"])
def test_every_layout(case):
    model, data, params = cases.drawn(case)
    summary = model.condition(data, params).summary()
    assert summary._tables["Parameters"].value.to_dict() == params
    assert "ljung_box" in str(summary)


@pytest.mark.parametrize(
    ("model", "signal", "words"),
    [
        (ss.AR(2) + ss.MeasurementNoise(), 3 * np.sin(0.7 * np.arange(150)), "is a fixed wave"),
        (ss.Cycle() + ss.MeasurementNoise(), 3 * np.sin(0.7 * np.arange(150)), "is a fixed wave"),
        (ss.AR(1) + ss.MeasurementNoise(), 50, "has a unit root"),
        (ss.ARIMA((0, 2, 1)), 0, "differenced once too often"),
    ],
)
def test_a_degenerate_process_is_described(model, signal, words):
    notes = model.fit(signal + np.random.default_rng(0).normal(size=150)).summary()._notes
    assert len(notes) == 2 and words in notes[1]


def test_only_parameters_that_may_take_either_sign_are_tested():
    table = (ss.Intercept() + ss.AR(1)).fit(quarterly()).summary()._tables["Parameters"]
    assert table.std_error.notna().all()
    assert table.z.dropna().index.tolist() == table.p_value.dropna().index.tolist() == ["ar.phi1"]
