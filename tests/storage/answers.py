"""What a user can ask of a result, gathered so that two results can be compared."""

import json

import attrs
import numpy as np
import pandas as pd
import sympy as sp

import ssdsl as ss


@attrs.frozen
class DampedTrend(ss.Component):
    default_name = "damped"
    damping: float | sp.Expr | None = None
    var: float | sp.Expr | None = None

    def block(self):
        rho = self.param("damping", lower=0, upper=1)
        Q = sp.diag(0, self.param("var"))
        return ss.System(T=[[1, 1], [0, rho]], Z=[[1, 0]], Q=Q, states=["level", "slope"])


def market(dynamics):
    equations = {"one": ss.Equation("a", ["b", "x"]), "two": ss.Equation("b", ["a", "u"], False)}
    return ss.SimultaneousEquations(equations, ["a", "b"], dynamics) + ss.MeasurementNoise()


def reloaded(result, folder):
    result.save(folder / "result.json")
    return ss.load(folder / "result.json")


def document_of(path):
    """A file's content without its checksum, so that changes to it reach the other checks."""
    document = json.loads(path.read_text())
    del document["checksum"]
    return document


def loaded_from(document, folder):
    (folder / "edited.json").write_text(json.dumps(document))
    return ss.load(folder / "edited.json")


def assert_equal(found, expected):
    if isinstance(expected, ss.Estimate):
        assert_equal(found.mean, expected.mean)
        assert_equal(found.var, expected.var)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    else:
        np.testing.assert_equal(found, expected)


def assert_same(copy, result):
    assert type(copy) is type(result)
    for name in ("params", "loglike", "likelihood", "nobs", "coefficients"):
        assert_equal(getattr(copy, name), getattr(result, name))
    for name in ("states", "components", "residuals"):
        assert_equal(getattr(copy, name)(), getattr(result, name)())
    if isinstance(result, ss.Fit):
        for name in ("converged", "std_errors", "aic", "bic", "history"):
            assert_equal(getattr(copy, name), getattr(result, name))
        assert_equal(copy.cov(), result.cov())
        assert_equal(*(getattr(fit, "overidentification", None) for fit in (copy, result)))
