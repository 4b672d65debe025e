import numpy as np
import sympy as sp
from pytest import approx
from scipy.linalg import solve_discrete_lyapunov
from sympy.core.random import seed
from sympy.polys import polyconfig

from ssdsl.symbolic.initial import stationary_cov


def test_unlucky_points_do_not_stall_a_stationary_covariance():
    a, b, c, v = sp.symbols("a b c v")
    T = {(0, 0): a, (0, 1): b, (0, 2): c, (1, 0): sp.S.One, (2, 1): sp.S.One}
    before = polyconfig.query("EEZ_NUMBER_OF_CONFIGS")
    seed(26)  # with sympy's own three points, this stalls
    found = stationary_cov(T, {(0, 0): v}, 3)[0, 1].subs({a: 0.5, b: -0.2, c: 0.1, v: 2})
    companion = np.vstack([[0.5, -0.2, 0.1], np.eye(2, 3)])
    assert float(found) == approx(solve_discrete_lyapunov(companion, np.diag([2, 0, 0]))[0, 1])
    assert polyconfig.query("EEZ_NUMBER_OF_CONFIGS") == before
