"""Functions of the parameters θ and the constant coefficients β, and their joint covariance.

Given θ, β has the mean β̂(θ) and the covariance V. With J = ∂β̂/∂θ and Cov θ = C = L L′,

    Cov(θ, β) = [C, C J′; J C, V + J C J′] = R R′,    R = [L, 0; J L, V^½]
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.errors import ModelError, listing
from ssdsl.optimize.constants import FLAT, SHORT_STEP
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.posteriors.coefficients import NO_COEFFICIENTS, Coefficients, coefficient_matrix
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.marginals import Skewed
from ssdsl.posteriors.mixtures import at_each, mixed
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import Param
from ssdsl.symbolic.text.arithmetic import Expression, read_quantity

_CONTRADICTS = 1e-4  # standard errors by which dependent hypotheses may disagree


class ParameterCov(NamedTuple):
    """The covariance of estimated parameters, and which of them are not identified."""

    matrix: np.ndarray
    unidentified: np.ndarray


class Joint(NamedTuple):
    """The estimate of (θ, β), and R. An estimate on a bound is `held` there, so has no error."""

    mean: np.ndarray
    root: np.ndarray
    held: np.ndarray
    unknown: np.ndarray  # which entries the data leave open


def joint_of(theta: np.ndarray, cov: ParameterCov, coefficients: Coefficients) -> Joint:
    beta, V = coefficients.mean(theta), coefficients.cov(theta)
    L = linalg.root(np.nan_to_num(cov.matrix))
    L = L[:, L.any(axis=0)]
    JL, unknown = np.zeros((len(beta), L.shape[1])), ~np.isfinite(beta + V.diagonal())
    if JL.size:
        JL = derivatives_along(coefficients.mean, theta, SHORT_STEP * L.T).T / SHORT_STEP
    root = np.block([[L, np.zeros((len(theta), len(beta)))], [JL, linalg.root(np.nan_to_num(V))]])
    held = np.append(np.isnan(cov.matrix.diagonal()), np.zeros(len(beta), bool))
    return Joint(
        np.append(theta, beta), np.nan_to_num(root), held, np.append(cov.unidentified, unknown)
    )


class Derived:
    """Expressions in a conditioned model's parameters and constant coefficients."""

    def __init__(self, conditioned: Conditioned, expressions: Sequence[Expression]) -> None:
        if not expressions:
            raise ModelError("Give at least one expression, such as 'a / b'.")
        self.conditioned, params = conditioned, conditioned.likelihood.space.params
        meanings, states = conditioned.named_values(), conditioned.over_time
        names = [*meanings, *(states.structure.block.coefficients if states else ())]
        quantities = [read_quantity(x, names, "parameter or coefficient") for x in expressions]
        self.expressions, self.texts = expressions, [quantity.text for quantity in quantities]
        references = [x for quantity in quantities for x in quantity.references.values()]
        if lagged := [x.name for x in references if x.lag]:
            raise ModelError(f"{listing(lagged)} is constant, so it has no lag. See `signal`.")
        used = list(dict.fromkeys(x.name for x in references if x.name not in meanings))
        self.coefficients: Coefficients = NO_COEFFICIENTS
        if states and used:
            matrix = coefficient_matrix(states.structure, used)
            self.coefficients = states.linear_functions(matrix, len(used))
        self.coefficient_names, self.n_coefficients = used, len(used)
        added = [sp.Dummy(real=True) for _ in used]
        meanings |= dict(zip(used, added, strict=True))
        values = [
            value.xreplace({symbol: meanings[x.name] for symbol, x in references.items()})
            for _, value, references in quantities
        ]
        self.function = Function(values, [*params, *added])

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        return self.function.jacobian(point) if len(point) else np.zeros((len(self.texts), 0))

    def _linearised(self, cov: ParameterCov) -> tuple[np.ndarray, np.ndarray]:
        """The values, and a root of their covariance, whose row is NaN where one has no error."""
        joint = joint_of(self.conditioned.theta, cov, self.coefficients)
        values, slopes = self.function(joint.mean), self._slopes(joint.mean)
        moves = slopes != 0
        root = np.where(joint.held, 0, slopes) @ joint.root
        is_lost = moves @ joint.unknown | (moves.any(axis=1) & ~(moves @ ~joint.held))
        lost = np.where(is_lost | ~np.isfinite(values), np.nan, 0.0)
        return values, np.column_stack([root, lost])

    def by_delta_method(self, cov: ParameterCov) -> Normal:
        values, root = self._linearised(cov)
        return Normal(values, np.square(root).sum(axis=1))

    def over(self, draws: np.ndarray) -> Normal:
        """The distribution over draws of θ. Given each, the delta method allows for β."""
        if self.n_coefficients:
            return mixed(at_each(draws, self._given), len(draws))
        values = self.function(draws.T)
        with np.errstate(invalid="ignore"):  # a ratio is infinite at a draw on a bound
            mean, var = values.mean(axis=1), values.var(axis=1)
        is_infinite = np.isinf(values).any(axis=1)
        moments = Normal(np.where(is_infinite, np.nan, mean), np.where(is_infinite, np.inf, var))
        return Skewed.of(moments, partial(np.quantile, values, axis=1, method="inverted_cdf"))

    def _given(self, theta: np.ndarray) -> Normal:
        point = np.append(theta, self.coefficients.mean(theta))
        slopes = self._slopes(point)[:, len(theta) :]
        cov = np.nan_to_num(self.coefficients.cov(theta))
        return Normal(self.function(point), (slopes @ cov * slopes).sum(axis=1))

    def wald_test(self, cov: ParameterCov) -> ChiSquare:
        """The test that all are zero. Hypotheses that follow from the others do not count."""
        values, root = self._linearised(cov)
        errors = np.linalg.norm(root, axis=1)
        if lost := [text for text, x in zip(self.texts, errors, strict=True) if not x > 0]:
            raise ModelError(
                f"{listing(lost)} has no standard error, so it cannot be tested: it is fixed, on a "
                "bound, or not identified. Compare fits by `lr_test` instead."
            )
        standard = root / errors[:, None]
        sizes, directions = np.linalg.eigh(standard @ standard.T)
        scores, kept = values / errors @ directions, sizes > FLAT**2
        if np.abs(scores[~kept]).max(initial=0) > _CONTRADICTS:
            raise ModelError(
                f"{listing(self.texts)} cannot all be zero: they contradict each other."
            )
        return chi_square(float((scores[kept] ** 2 / sizes[kept]).sum()), int(kept.sum()))


def hypotheses(conditioned: Conditioned, expressions: Sequence[Expression]) -> list[Expression]:
    """The expressions, with a categorical regressor's name replaced by those of its dummies."""
    names, expanded = list(conditioned.named_values()), list[Expression]()
    if states := conditioned.over_time:
        names += [
            x for x in states.structure.block.coefficients if x not in states.structure.dropped
        ]
    for given in expressions:
        bare = given.strip().strip("`") if isinstance(given, str) else None
        pattern = rf"(^|~ |\.){re.escape(bare)}\[" if bare and bare not in names else None
        dummies = [Param(name) for name in names if pattern and re.search(pattern, name)]
        expanded += dummies or [given]
    return expanded
