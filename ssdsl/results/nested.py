"""The likelihood ratio test, and what it asks of two fits."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ssdsl.errors import DataError, EstimationError, ModelError
from ssdsl.optimize.constants import SAME_HEIGHT
from ssdsl.optimize.objective import ChiSquare, chi_square

if TYPE_CHECKING:
    from ssdsl.results.fit import Fit

_ROUNDING = 1e-6  # in log|X′X|


def likelihood_ratio(free: "Fit", restricted: Any) -> ChiSquare:
    if not isinstance(restricted, type(free)):
        raise ModelError(f"`lr_test` takes the fit of the restricted model, not {restricted!r}.")
    _require_comparable(free, restricted)
    if (df := free._n_estimated - restricted._n_estimated) < 1:
        raise ModelError(
            f"The restricted model must have fewer free parameters than this one, but has {-df} "
            "more. Call `lr_test` on the fit of the larger model."
        )
    if (gain := free.loglike - restricted.loglike) < -SAME_HEIGHT:
        raise EstimationError(
            f"The restricted fit is higher, by {-gain:.3f}. Either the models are not nested, or "
            "this fit missed its maximum; try the restricted estimates as its `start`."
        )
    return chi_square(2 * max(gain, 0.0), df)


def _require_comparable(*fits: "Fit") -> None:
    for fit in fits:
        if not len(fit._optimum.history):
            raise ModelError(
                f"A fit by {fit._estimator} is no maximum of the likelihood. Use ML or EM."
            )
    one, other = (fit._conditioned.likelihood for fit in fits)
    if type(one) is not type(other):
        raise ModelError("The fits are of different kinds of model, whose ratio is not χ².")
    if one.kind != other.kind:
        raise ModelError(
            f"One fit has the {one.kind} likelihood and the other the {other.kind}, which do not "
            "compare. Give both the same `likelihood`."
        )
    ours, theirs = one.observed(), other.observed()
    if ours.keys() != theirs.keys() or not all(
        np.array_equal(ours[k], theirs[k], True) for k in ours
    ):
        raise DataError("The fits are of different data, so their likelihoods do not compare.")
    if not np.isclose(*(fit._conditioned.log_jacobian for fit in fits)):
        raise DataError(
            "One fit is of the data and the other of their transform, so their likelihoods do not "
            "compare. Give both models the same data and the same `transformed`."
        )
    (label, size), (other_label, other_size) = (
        fit._conditioned.likelihood.diffuse_part(fit._optimum.theta) for fit in fits
    )
    if label != other_label or not abs(size - other_size) < _ROUNDING:
        raise ModelError(
            f"The models differ in their diffuse states or regressors, so their {one.kind} "
            "likelihoods do not compare. Use likelihood='profile' for both, or `compare`."
        )
