"""The limit of the filter's covariances in a time-invariant system."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.factoring import careful_factoring
from ssdsl.symbolic.innovations.closed_form import Innovations, innovations_of, no_closed_form
from ssdsl.symbolic.innovations.linear import linear_system
from ssdsl.symbolic.innovations.riccati import lasts, limit_of, seen_part, shocked_part
from ssdsl.symbolic.moments.dynamics import Dynamics, dynamics_of
from ssdsl.symbolic.moments.values import Values
from ssdsl.symbolic.printing import aligned_latex

_VARIES = "There is no steady state: {cause}."
_MOST_STATES = 3  # of a closed form that needs the inverse of the observability matrix


class SteadyState(NamedTuple):
    """The covariance of the predicted state, the gain that turns an innovation into the update of
    that state, and the innovation's covariance: arrays, or sympy matrices."""

    cov: Any
    gain: Any
    innovation_var: Any

    def _repr_latex_(self) -> str | None:
        if isinstance(self.cov, np.ndarray):
            return None
        return aligned_latex(
            [f"{name} &= {sp.latex(x)}" for name, x in zip("PKF", self, strict=True)]
        )


def steady_state(block: Block, values: Values | None) -> SteadyState:
    """In closed form if there are no `values`. Constant coefficients are known in the limit."""
    dynamics = dynamics_of(block, _VARIES)
    if values is None:
        return _in_closed_form(block, dynamics)
    system, embedding = shocked_part(linear_system(dynamics, block.n_series, values))
    if lasts(seen_part(system).lost_roots):
        raise ModelError(
            _VARIES.format(cause="the variance of an unobserved state grows without bound")
        )
    limit, states = limit_of(system), embedding[: block.n_states]
    return SteadyState(states @ limit.cov @ states.T, states @ limit.gain, limit.innovation_var)


def _in_closed_form(block: Block, dynamics: Dynamics) -> SteadyState:
    m, form = block.n_states, innovations_of(block, "steady_state")
    own = [state for state in range(m) if state not in dynamics.effects]
    Z = sparse.dense(sparse.submatrix(block.Z, [0], own), 1, len(own))
    T, Q = (
        sparse.dense(sparse.submatrix(x, own, own), len(own), len(own)) for x in (block.T, block.Q)
    )
    S, H = sparse.dense(sparse.submatrix(block.S, own, [0]), len(own), 1), block.H.get((0, 0), 0)
    hidden = sparse.reachable({i for i, _ in block.Q}, block.T) - set(dynamics.seen_by(0))
    # States that only report on others, as an ARIMA's difference does, are known once those are.
    groups = sparse.strong_groups(sorted(hidden), block.T)
    only_report = all(len(x) == 1 and (x[0], x[0]) not in block.T for x in groups)
    if hidden and not (form.is_the_shock and only_report):
        raise no_closed_form("steady_state", "shocks reach a state that the series never shows")
    if form.is_the_shock:
        cov, variance = Q, form.var
    elif len(own) > _MOST_STATES:
        raise no_closed_form("steady_state", f"it has more than {_MOST_STATES} states")
    else:
        cov, variance = _from_forecast_errors(T, Z, Q, S, H, form), form.var
    gain = (cov * Z.T + S).applyfunc(lambda x: _quotient(x, variance))
    return SteadyState(
        sparse.dense({(own[i], own[j]): x for (i, j), x in cov.todok().items()}, m, m),
        sparse.dense({(own[i], 0): x for (i, _), x in gain.todok().items()}, m, 1),
        sp.ImmutableMatrix([[variance]]),
    )


def _quotient(above: sp.Expr, below: sp.Expr) -> sp.Expr:
    """Without fractions inside the fraction."""
    (a, b), (c, d) = above.as_numer_denom(), below.as_numer_denom()
    return a / c * (d / b)


def _from_forecast_errors(T: Any, Z: Any, Q: Any, S: Any, H: Any, form: Innovations) -> Any:
    """The errors of the next m forecasts have one covariance by the innovations, and another by
    the state's error and the shocks to come. Equating the two gives the state's."""
    m = T.rows
    rows = [Z * T**k for k in range(m)]
    observability = sp.Matrix.vstack(*rows) if m else sp.zeros(0)
    if sp.cancel(determinant := observability.det()) == 0:
        raise no_closed_form("steady_state", "the series does not tell its states apart")
    var, ma = sp.Dummy(), [sp.S.One, *(sp.Dummy() for _ in form.ma[1:])]
    psi: list[sp.Expr] = []
    for k in range(m):
        earlier = (x * psi[k - i] for i, x in enumerate(form.ar[: k + 1]) if i)
        psi.append((ma[k] if k < len(ma) else 0) - sp.Add(*earlier))

    def from_the_state(i: int, j: int) -> sp.Expr:
        i, j = max(i, j), min(i, j)
        whole = var * sum(psi[i - k] * psi[j - k] for k in range(j + 1))
        shocks = sum((rows[i - k] * Q * rows[j - k].T)[0] for k in range(1, j + 1))
        with_noise = (rows[i - j] * S)[0]
        return whole - shocks - (H + 2 * with_noise if i == j else with_noise)

    inverse = observability.adjugate() / determinant if m else observability
    cov = inverse * sp.Matrix(m, m, from_the_state) * inverse.T
    known = {var: form.var} | dict(zip(ma[1:], form.ma[1:], strict=True))
    with careful_factoring():
        return cov.applyfunc(lambda x: sp.factor(x).xreplace(known))
