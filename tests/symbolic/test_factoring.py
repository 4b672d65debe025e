import numpy as np
import sympy as sp
from pytest import approx
from scipy.linalg import solve_discrete_lyapunov
from sympy.polys import polyconfig

from ssdsl.symbolic.initial import _stationary_cov


def tried():
    return polyconfig.query("EEZ_NUMBER_OF_CONFIGS")


def test_factoring_tries_more_points_and_leaves_sympy_as_it_was(monkeypatch):
    """No seed repeats a stall, which also depends on the hashes of strings."""
    a, b, c, v = sp.symbols("a b c v")
    T = {(0, 0): a, (0, 1): b, (0, 2): c, (1, 0): sp.S.One, (2, 1): sp.S.One}
    before = tried()
    points, factor = [], sp.factor
    monkeypatch.setattr(sp, "factor", lambda x: points.append(tried()) or factor(x))
    found = _stationary_cov(T, {(0, 0): v}, 3)[0, 1].subs({a: 0.5, b: -0.2, c: 0.1, v: 2})
    companion = np.vstack([[0.5, -0.2, 0.1], np.eye(2, 3)])
    assert float(found) == approx(solve_discrete_lyapunov(companion, np.diag([2, 0, 0]))[0, 1])
    assert min(points) > before == tried()
