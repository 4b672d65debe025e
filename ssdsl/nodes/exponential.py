"""The exact discrete model of dx = (A x + b) dt + dW over a unit of time, where Var dW = G dt:

    F = exp(A)      J = ∫ exp(A s) ds      Q = ∫ exp(A s) G exp(A s)′ ds

so that x[1] = F x[0] + J b + η with Var η = Q. Power series give them over a short step h, which is
then doubled (scaling and squaring; Higham, 2005). Van Loan's block exponential would overflow for a
stiff drift over a long gap.
"""

import numpy as np

from ssdsl.compiled import Matrix, kernel, routine
from ssdsl.nodes.products import (
    FIRST_ARGUMENT,
    IDENTITY,
    ZERO,
    MatrixNode,
    begin,
    finish,
    largest,
    plus_transpose,
    product,
)

TRANSITION, INTEGRAL, COVARIANCE = range(3)  # the results F, J and Q
_DRIFT, _DIFFUSION = FIRST_ARGUMENT, FIRST_ARGUMENT + 1
_SHORT = 1 / 16  # the norm of A h, at most
_TERMS = 10  # the first that is left out is under 8⁻¹⁰/11!, or 2e-17
_MOST_DOUBLINGS = 150
_VANISHED = 1e-150  # whose square is nothing, in any units
SLOTS = 3 * _TERMS + 7 * _MOST_DOUBLINGS + 10


@routine
def _norm(A: Matrix) -> float:
    most = 0.0
    for i in range(len(A)):
        total = 0.0
        for j in range(len(A)):
            total += abs(A[i, j])
        most = max(most, total)
    return most


@routine
def _has_slow_state(F: Matrix) -> bool:
    has_one = False
    for i in range(len(F)):
        has_one |= abs(F[i, i] - 1) < 0.5
    return has_one


@routine
def _is_wanted(node: MatrixNode, result: int) -> bool:
    is_wanted = False
    for at in range(len(node.outputs)):
        is_wanted |= node.outputs[at, 0] == result
    return is_wanted


@routine
def _short_covariance(node: MatrixNode, h: float) -> int:
    """Q(h) / h = Σ hᵏ Lᵏ(G) / (k + 1)!, where L(X) = A X + X A′, by Horner's rule."""
    Q, half = _DIFFUSION, product(node, ZERO, 0.5, IDENTITY, _DIFFUSION)
    for k in range(_TERMS, 1, -1):
        part = product(node, half, h / k, _DRIFT, Q)
        Q = plus_transpose(node, part, part)
    return Q


@kernel
def exponential(node: MatrixNode) -> None:
    """F(2h) = F(h)²      J(2h) = J(h) + F(h) J(h)      Q(2h) = Q(h) + F(h) Q(h) F(h)′

    While a diagonal entry of F is near 1, E = F − I is doubled instead, which keeps its digits.
    """
    begin(node)
    norm, h, doublings = _norm(node.values[_DRIFT]), 1.0, 0
    if not np.isfinite(norm + largest(node.values[_DRIFT])):
        finish(node, False)
        return
    while norm * h > _SHORT:
        h, doublings = h / 2, doublings + 1

    J = IDENTITY  # J and Q count in units of h until the end
    for k in range(_TERMS - 1, 1, -1):
        J = product(node, IDENTITY, h / k, _DRIFT, J)
    E = product(node, ZERO, h, _DRIFT, J)
    F = product(node, E, 1.0, IDENTITY, IDENTITY)
    with_integral, with_covariance = _is_wanted(node, INTEGRAL), _is_wanted(node, COVARIANCE)
    Q = _short_covariance(node, h) if with_covariance else ZERO

    is_near_identity, is_done = True, doublings <= _MOST_DOUBLINGS
    for _ in range(min(doublings, _MOST_DOUBLINGS)):
        if with_integral:
            J = product(node, J, 1.0, F, J)
        if with_covariance:
            moved = plus_transpose(node, ZERO, product(node, ZERO, 1.0, F, Q))
            Q = product(node, Q, 1.0, F, moved)
        if largest(node.values[F]) < _VANISHED:
            F, is_done = ZERO, True
            break
        is_near_identity = is_near_identity and _has_slow_state(node.values[F])
        if is_near_identity:
            E = product(node, E, 1.0, F, E)
            F = product(node, E, 1.0, IDENTITY, IDENTITY)
        else:
            F = product(node, ZERO, 1.0, F, F)

    node.results[TRANSITION] = F
    node.results[INTEGRAL] = product(node, ZERO, h, IDENTITY, J if with_integral else ZERO)
    node.results[COVARIANCE] = product(node, ZERO, h, IDENTITY, Q)
    finish(node, is_done)
