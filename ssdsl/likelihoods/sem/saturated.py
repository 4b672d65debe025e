"""The test of an SEM against the saturated model: y = C x + e, with C and Var e free."""

import numpy as np

from ssdsl.backends.system import LOG_2PI
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.sample import Batch, batches
from ssdsl.optimize.objective import ChiSquare, chi_square

_MOST_ITERATIONS = 2000


def against_saturated(likelihood: SEMLikelihood, loglike: float) -> ChiSquare | None:
    """The likelihood ratio test, or None where the saturated model has no maximum or is no
    larger than the SEM."""
    form, seen = likelihood.form, likelihood.seen
    if form.inputs or likelihood.n_rows < len(form.observed) or not seen.any(axis=0).all():
        return None
    x, y = (part[seen.any(axis=1)] for part in (np.nan_to_num(likelihood.x), likelihood.y))
    basis = _orthonormal(x)
    # A covariance counts only if some row has both of its variables.
    n_saturated = np.tril(seen.T @ seen).sum() + basis.shape[1] * y.shape[1]
    df = int(n_saturated) - len(form.params)
    if df <= 0 or (best := _saturated_loglike(likelihood, basis, y)) is None:
        return None
    return chi_square(max(2 * (best - loglike), 0.0), df)


def _orthonormal(x: np.ndarray) -> np.ndarray:
    if not x.size:
        return x
    basis, lengths, _ = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    return basis[:, lengths > 1e-12]


def _saturated_loglike(likelihood: SEMLikelihood, basis: np.ndarray, y: np.ndarray) -> float | None:
    """By EM on standardised residuals; with no cell missing, its first step is the answer."""
    seen, y = y == y, y.copy()
    for column, rows in zip(y.T, seen.T, strict=True):
        if rows.sum() <= basis.shape[1]:
            return None
        column -= basis @ np.linalg.lstsq(basis[rows], column[rows], rcond=None)[0]
    sizes = np.sqrt(np.nanmean(y * y, axis=0))
    if not sizes.all():
        return None
    x = np.pad(basis, [(0, 0), (0, likelihood.x.shape[1] - basis.shape[1])])
    groups = list(batches(likelihood.form, np.hstack([x, y / sizes]), compressed=True))
    C, V, before = np.zeros((y.shape[1], x.shape[1])), np.eye(y.shape[1]), -np.inf
    for _ in range(_MOST_ITERATIONS):
        parts = [_expectations(batch, C, V) for batch in groups]
        loglike, cross, squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        if loglike - before < 1e-8:
            return float(loglike - seen.sum(axis=0) @ np.log(sizes))
        C, V, before = C + cross, (squares - cross @ cross.T) / len(y), loglike
        if np.linalg.eigvalsh(V)[0] < 1e-11:
            break
    return None


def _expectations(
    batch: Batch, C: np.ndarray, V: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, and the expected sums of e x′ and e e′ given the cells seen."""
    both = batch.seen[:, :, None] & batch.seen[:, None]
    padded = np.where(both, V, np.eye(len(V)))
    precision, errors = np.linalg.inv(padded) * both, batch.y - C @ batch.x
    weighted = precision @ errors
    constants = batch.seen.sum(axis=1) * LOG_2PI + np.linalg.slogdet(padded)[1]
    filled = V @ weighted
    left = batch.counts.sum() * V - V @ np.tensordot(batch.counts, precision, 1) @ V
    return (
        -(batch.counts @ constants + (weighted * errors).sum()) / 2,
        np.tensordot(filled, batch.x, ([0, 2], [0, 2])),
        np.tensordot(filled, filled, ([0, 2], [0, 2])) + left,
    )
