"""What an SEM implies for y: its mean and covariance in closed form, and random draws."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import ModelError, listing
from ssdsl.likelihoods.sem.numeric import Entries, Numeric
from ssdsl.likelihoods.sem.sample import rows_alike, split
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


def draw(
    numeric: Numeric, columns: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """y and η for each row of a sample's columns. An ordered y is its category's position."""
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import splu

    x, _, inputs = split(numeric.form, columns)
    m, n = numeric.m, numeric.n_equations
    drawn = rng.standard_normal((len(x), n)).T

    def matrix(entries: Entries, values: np.ndarray, width: int) -> csc_array:
        return csc_array((values[entries.places], entries[:2]), shape=(n, width))

    for rows in rows_alike(inputs):
        values, terms = numeric.values(theta, inputs[rows[:1]])[0], drawn[:, rows]
        for members, places in numeric.error_blocks:
            terms[members] = linalg.root(values[places]) @ terms[members]
        terms += matrix(numeric.effects, values, x.shape[1]) @ x[rows].T
        if m:
            paths = matrix(numeric.paths, values, m)
            # The natural order keeps the solution of a recursive model a plain recursion.
            terms[:m] = splu(csc_array(identity(m) - paths[:m]), "NATURAL", 1e-8).solve(terms[:m])
            terms[m:] += paths[m:] @ terms[:m]
        drawn[:, rows] = terms
    if not np.isfinite(drawn).all():
        raise ModelError("The simulation overflows at these parameters.")
    for i, cuts in numeric.form.thresholds.items():
        thresholds = Function(cuts, numeric.form.params)(theta)
        if not (cuts and (np.diff(thresholds) > 0).all()):
            raise ModelError(
                f"The ordered {numeric.form.observed[i]!r} needs rising thresholds. State them in "
                "the text, or simulate from a fit's `model`, which knows its categories."
            )
        drawn[m + i] = np.searchsorted(thresholds, drawn[m + i])
    return drawn[m:].T, drawn[:m].T
