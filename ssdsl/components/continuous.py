"""Processes in continuous time."""

import attrs
import numpy as np
import sympy as sp

from ssdsl.components.arguments import Value, ValueMatrix
from ssdsl.components.base import Component
from ssdsl.components.var import VectorProcess, matrix_arguments
from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.equation_system import EquationSystem, Link
from ssdsl.symbolic.exponential import NOT_STABLE, discretised
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.sparse import identity
from ssdsl.symbolic.symbols import ELAPSED
from ssdsl.symbolic.system import System, annotated


@attrs.frozen(repr=False, eq=False)
class OrnsteinUhlenbeck(Component):
    """dx = −rate·x dt + √var dW, exact at any times. Dates count in days.

    Parameters
    ----------
    rate : number, Param or expression, optional
        The speed of its return to zero. By default it is estimated.
    var : number, Param or expression, optional
        The variance of the disturbance over a unit of time. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "ou"
    rate: Value = None
    var: Value = None

    def block(self) -> System:
        rate = self.param("rate", lower=0)
        if rate == 0:
            raise ModelError(f"The rate of {self.name!r} must be positive.")
        settled = self._variance(self.var, "var") / (2 * rate)
        return System(
            T=[[sp.exp(-rate * ELAPSED)]],
            Z=[[1]],
            Q=[[settled * (1 - sp.exp(-2 * rate * ELAPSED))]],
            initial=Known([0], [[settled]]),
            states=["value"],
        )


@attrs.frozen(repr=False, eq=False)
class ContinuousVAR(VectorProcess):
    """dx = A x dt + dW with Var dW = `cov` dt, exact at any times. Dates count in days.

    It starts from its stationary distribution, and its estimated drift A is stable.

    Parameters
    ----------
    series : list of str
        The names of the series; inside a `Factor`, those of the factors.
    drift : matrix, optional
        A. Row a, column b is the effect of b on a, and None is free.
    cov : matrix, optional
        The covariance of dW over a unit of time, in which None is free.
    name, initial
        As in `Component`.
    """

    default_name = "continuous"
    drift: ValueMatrix = attrs.field(default=None, converter=matrix_arguments)
    cov: ValueMatrix = attrs.field(default=None, converter=matrix_arguments)

    def block(self) -> System:
        k, names = len(self.series), tuple(self.series)
        values = self._matrix(self.drift, "drift", "`drift`")
        A = sparse.nonzero(dict(zip(np.ndindex(k, k), values, strict=True)))
        G = self._covariance(self.cov)
        if self.initial is None and all(x.is_number for x in values):
            roots = np.linalg.eigvals(np.array(values, float).reshape(k, k))
            if roots.real.max() >= 0:
                raise ModelError(f"{NOT_STABLE} Give another `drift`, or initial='diffuse'.")
        T, _, Q = discretised(A, {}, G, k, ELAPSED)
        equations = EquationSystem(
            variables=names,
            observed={i: i for i in range(k)},
            coefficients={Link(*at): x for at, x in A.items()},
            constants={},
            weights={(i, 0): sp.S.One for i, j in G if i == j},
            cov=G,
            term=self.name or self.default_name,
            rates=frozenset(range(k)),
            states=tuple(range(k)),
            loadings=identity(k),
        )
        states = [f"value[{name}]" for name in names]
        system = System(T, identity(k), Q, initial="stationary", states=states, series=names)
        return annotated(system, constraints=self._joint(G), equations=(equations,))
