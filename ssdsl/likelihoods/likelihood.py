"""`Likelihood`: an objective that a `Fit` can report on."""

from functools import cache, cached_property
from typing import Literal, Self, get_args

import numpy as np

from ssdsl.errors import Infeasible, ModelError
from ssdsl.memo import REMEMBERED
from ssdsl.optimize.constants import LEVEL, NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import Objective

LikelihoodKind = Literal["diffuse", "marginal", "profile"]
KINDS: tuple[str, ...] = get_args(LikelihoodKind)
_GENERIC_STARTS = range(9, 13)  # past those that set variances to next to nothing
_OFF_START = 0.999  # moves what all starts share, since that may be a maximum with no gradient


class Likelihood(Objective):
    """The log-likelihood of a model's parameters on some data. A subclass sets `space` and `nobs`,
    and keeps whatever is large or cannot be pickled in cached properties or `remembered` values."""

    kind = "exact"
    draws: int | None = None  # of importance sampling
    advice = "Fix or tie some of them."  # on parameters that are not identified

    @property
    def family(self) -> type:
        """Only likelihoods of one family have ratios that are χ²."""
        return type(self)

    def observed(self) -> dict[str, np.ndarray]:
        """The observed values by series. Only fits to the same values can be compared."""
        raise ModelError(f"{type(self).__name__} does not say what data it is the likelihood of.")

    def described(self, names: list[str]) -> list[str]:
        """Parameters as a message should name them."""
        return names

    def oriented(self, theta: np.ndarray) -> np.ndarray:
        """`theta` with the signs to report, where other signs would fit exactly as well."""
        return theta

    def integrated(self) -> "Likelihood":
        """The likelihood for a posterior. A default that maximises over the diffuse states gives
        way to one that integrates them out."""
        return self

    def sampled(self, draws: int) -> "Likelihood":
        """The likelihood as importance sampling with this many draws corrects it."""
        raise ModelError(
            "`draws` is for a model with a distribution, such as Poisson(), whose likelihood it "
            "corrects by importance sampling. This model needs none."
        )

    def n_diffuse(self, theta: np.ndarray) -> int:
        """The diffuse states that the data determine, which criteria count like parameters."""
        return 0

    def diffuse_part(self, theta: np.ndarray) -> tuple[int | None, float]:
        """The number of diffuse states and a measure of their effect on the data. Both are the same
        for likelihoods with the same flat prior."""
        return None, 0.0

    def unidentified(self) -> np.ndarray:
        """Which parameters the information matrix does not identify at generic points."""
        objective = next(self.approximations(), self)
        starts, flat = objective.starts({}), list[np.ndarray]()
        transform = starts.transform(False)
        for x in starts.points(False, _GENERIC_STARTS.start, _GENERIC_STARTS.stop):
            # Half way to the first start, no variance is tiny and no root is near the unit circle.
            theta = transform.params((x + transform.coordinates(starts.theta)) / 2 * _OFF_START)
            try:
                _, gradient, information = objective.evaluate(theta, True)
            except Infeasible:
                continue
            if information is not None and np.isfinite(information).all():
                is_level = np.abs(gradient * starts.scale) < LEVEL
                flat.append(curved_inverse(information, NO_INFORMATION)[1] | is_level)
        if not flat or not all(map(np.any, flat)):
            return np.zeros(len(starts.theta), bool)
        return np.any(flat, axis=0)

    def flat_at(self, estimate: np.ndarray) -> np.ndarray | None:
        """Which parameters are not identified here, if that is clear without a Hessian."""
        return None

    def why_no_maximum(self, theta: np.ndarray) -> str | None:
        """The reason, if a search that stopped at `theta` could never have reached a maximum."""
        return None

    def warnings(self, theta: np.ndarray) -> list[str]:
        """What a fit that ends at `theta` should warn of."""
        return []

    def __getstate__(self) -> dict[str, object]:
        state = vars(self).copy()
        for name in state.keys() & _cached_properties(type(self)):  # type: ignore[arg-type]
            del state[name]
        return state

    def without_memory(self) -> Self:
        """A copy for a result to keep, without the arrays that a search worked in."""
        bare = object.__new__(type(self))
        vars(bare).update(self.__getstate__())
        return bare


@cache
def _cached_properties(kind: type) -> frozenset[str]:
    names = (name for name in dir(kind) if isinstance(getattr(kind, name), cached_property))
    return frozenset([*names, REMEMBERED])
