"""What an SEM implies for y: its mean and covariance in closed form."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import INTERCEPT, Form, total_effects
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, finite_number


class ImpliedCov(sp.ImmutableDenseMatrix):
    """A sympy matrix that, called with values by name, gives its numbers as an array."""

    def __call__(self, params: Mapping[str, float] | None = None) -> np.ndarray | sp.MatrixBase:
        if params is None:
            return self
        symbols = sorted(self.free_symbols, key=str)
        given = {str(name): value for name, value in params.items()}
        if absent := [s.name for s in symbols if s.name not in given]:
            raise ModelError(f"`params` has no value for {listing(absent)}.")
        theta = np.array([finite_number(given[s.name], repr(s.name)) for s in symbols])
        if not np.isfinite(values := Function(list(self), symbols)(theta)).all():
            raise ModelError("Var(y) is not finite at these values: I − B may be singular.")
        return values.reshape(self.shape)


def implied_cov(form: Form) -> ImpliedCov:
    """Var(y) = W Ω W′."""
    W, p = _reduced_form(form), len(form.observed)
    cov = sparse.product(sparse.product(W, form.errors), sparse.transpose(W))
    return ImpliedCov(p, p, lambda i, j: cov.get((min(i, j), max(i, j)), 0))


def implied_mean(form: Form) -> sp.ImmutableMatrix:
    """E[y | x] = W (Γ x, τ x)."""
    columns = [sp.S.One if name == INTERCEPT else Input(name) for name in form.exogenous]
    slopes = sparse.product(_reduced_form(form), form.effects)
    mean = sparse.product(slopes, {(k, 0): x for k, x in enumerate(columns)})
    return sparse.dense(mean, len(form.observed), 1)


def _reduced_form(form: Form) -> Sparse:
    """W = [Λ (I − B)⁻¹, I], the effect on y of what is added to each equation."""
    m, p = len(form.latent), len(form.observed)
    W = sparse.product(form.matrices["Lambda"], total_effects(form.matrices["B"], m))
    return W | {(i, m + i): sp.S.One for i in range(p)}
