"""A prior for each parameter, and their joint density on the space that they leave."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np
import scipy
import sympy as sp

from ssdsl.compiled.machine import ABS, EXP, LOG
from ssdsl.errors import ModelError, hint
from ssdsl.optimize.constants import DIFFERENCE
from ssdsl.symbolic.constraints import CovarianceMatrix, Stable
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.tape import Tape, Traced

if TYPE_CHECKING:  # scipy.stats takes most of a second to import
    from scipy.stats._distribution_infrastructure import ContinuousDistribution
    from scipy.stats.distributions import rv_frozen

CORRELATION = "uniform correlation"  # a covariance's default prior, given its two variances
_EXAMPLE = "such as scipy.stats.gamma(2, scale=100)"


def _log(u: Traced) -> Traced:
    return u.tape.apply(LOG, u)


def _exp(u: Traced) -> Traced:
    return u.tape.apply(EXP, u)


def _abs(u: Traced) -> Traced:
    return u.tape.apply(ABS, u)


def _log_power(u: Traced, power: float) -> Traced | float:
    """log uᵖ, which for p = 0 has a value at u = 0 too."""
    return power * _log(u) if power else 0.0


# Arithmetic that a tape can record, so that kernels run these families of scipy. Each is a log
# density up to a constant, of u = (θ − loc) / scale and the family's shapes.
LOG_DENSITIES: dict[str, Callable[..., Traced | float]] = {
    "beta": lambda u, a, b: _log_power(u, a - 1) + _log_power(1 - u, b - 1),
    "betaprime": lambda u, a, b: _log_power(u, a - 1) - (a + b) * _log(1 + u),
    "cauchy": lambda u: -_log(1 + u * u),
    "chi2": lambda u, df: _log_power(u, df / 2 - 1) - u / 2,
    "expon": lambda u: -u,
    "f": lambda u, dfn, dfd: _log_power(u, dfn / 2 - 1) - (dfn + dfd) / 2 * _log(dfd + dfn * u),
    "gamma": lambda u, a: _log_power(u, a - 1) - u,
    "halfcauchy": lambda u: -_log(1 + u * u),
    "halfnorm": lambda u: -0.5 * u * u,
    "invgamma": lambda u, a: -(a + 1) * _log(u) - 1 / u,
    "laplace": lambda u: -_abs(u),
    "logistic": lambda u: -_abs(u) - 2 * _log(1 + _exp(-_abs(u))),
    "lognorm": lambda u, s: -0.5 * (_log(u) / s) ** 2 - _log(u),
    "loguniform": lambda u, a, b: -_log(u),
    "norm": lambda u: -0.5 * u * u,
    "pareto": lambda u, b: -(b + 1) * _log(u),
    "reciprocal": lambda u, a, b: -_log(u),
    "t": lambda u, df: -(df + 1) / 2 * _log(1 + u * u / df),
    "truncnorm": lambda u, a, b: -0.5 * u * u,
    "uniform": lambda u: 0.0,
    "weibull_min": lambda u, c: _log_power(u, c - 1) - _exp(c * _log(u)),
}


class _AsFrozen:
    """One of scipy's newer distributions, such as `stats.Normal`, with a frozen one's methods."""

    dist = None

    def __init__(self, variable: "ContinuousDistribution") -> None:
        self.logpdf, self.cdf, self.sf = variable.logpdf, variable.cdf, variable.ccdf
        self.ppf, self.median, self.support = variable.icdf, variable.median, variable.support


@attrs.frozen
class Prior:
    """A family by its name in scipy, and its arguments, which are all that a saved file keeps."""

    family: str
    arguments: Mapping[str, float] = attrs.field(factory=dict, hash=False)
    is_default: bool = False
    frozen: "rv_frozen | _AsFrozen | None" = attrs.field(default=None, eq=False, repr=False)

    def __str__(self) -> str:
        shown = (
            f"{name}={value:.4g}"
            for name, value in self.arguments.items()
            if (name, value) not in (("loc", 0), ("scale", 1))
        )
        return f"{self.family}({', '.join(shown)})" if self.arguments else self.family

    @property
    def is_compiled(self) -> bool:
        """Whether a tape can hold the density, which it cannot for Student's t with infinite df."""
        if self.frozen is None:
            return True
        is_scipys = type(self.frozen.dist) is type(getattr(scipy.stats, self.family, None))
        is_finite = self.family == "truncnorm" or all(map(math.isfinite, self.arguments.values()))
        return is_scipys and self.family in LOG_DENSITIES and is_finite


def read_priors(priors: Mapping[str, object] | None) -> dict[str, Prior] | None:
    """The priors that a user gave, by name."""
    if priors is None:
        return None
    if not hasattr(priors, "items"):
        raise ModelError(
            f"`priors` must map parameter names to distributions, {_EXAMPLE}, not {priors!r}."
        )
    return {str(name): _read(str(name), given) for name, given in priors.items()}


def _read(name: str, given: "rv_frozen | ContinuousDistribution | Prior") -> Prior:
    if isinstance(given, Prior):
        return given
    if hasattr(given, "icdf") and hasattr(given, "ccdf") and not isinstance(given, type):
        return _read_variable(name, given)
    family = getattr(given, "dist", None)
    if not isinstance(family, scipy.stats.rv_continuous):
        what: object = given
        if isinstance(family, scipy.stats.rv_discrete):
            what = f"the discrete {family.name}"
        elif isinstance(given, scipy.stats.rv_continuous | type):
            called = given.__name__ if isinstance(given, type) else given.name
            what = f"{called} itself: call it with its arguments"
        raise ModelError(
            f"The prior of {name!r} must be a continuous frozen distribution, {_EXAMPLE}, "
            f"not {what}."
        )
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(keys, given.args, strict=False)) | given.kwds
    if any(np.ndim(x) or np.asarray(x).dtype.kind not in "iuf" for x in values.values()):
        raise ModelError(f"The prior of {name!r} must have one number for each argument.")
    prior = Prior(str(family.name), {key: float(values[key]) for key in keys}, frozen=given)
    with np.errstate(all="ignore"):
        is_valid = np.less(*given.support()) and np.isfinite([values["loc"], values["scale"]]).all()
    if not is_valid:
        raise ModelError(f"The prior of {name!r}, {prior}, has arguments that are not valid.")
    return prior


def _read_variable(name: str, given: "ContinuousDistribution") -> Prior:
    """One of scipy's newer distributions, as the frozen one that is compiled where there is one."""
    with np.errstate(all="ignore"):
        quartile = given.icdf(0.25)
    if np.ndim(quartile):
        raise ModelError(f"The prior of {name!r} must have one number for each argument.")
    if not np.isfinite(quartile):
        raise ModelError(f"The prior of {name!r}, {given}, has arguments that are not valid.")
    if np.isinf(given.pdf(quartile)):  # scipy's density at a point with a mass of its own
        raise ModelError(f"The prior of {name!r} must be continuous, not the discrete {given}.")
    if isinstance(given, scipy.stats.Normal):
        return _read(name, scipy.stats.norm(given.mean(), given.standard_deviation()))
    if isinstance(given, scipy.stats.Uniform):
        return _read(name, scipy.stats.uniform(given.a, given.b - given.a))
    return Prior(" ".join(str(given).split()), frozen=_AsFrozen(given))


def by_position(priors: Mapping[str, Prior], space: Space) -> dict[int, Prior]:
    """The priors by the positions of their parameters. Any other name is refused."""
    for name in (name for name in priors if name not in {*space.names, *space.spare}):
        raise ModelError(
            f"{name!r} has a prior, but is not a free parameter. {hint(name, space.names)}"
        )
    return {at: priors[name] for at, name in enumerate(space.names) if name in priors}


def implied_bounds(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with those that stable roots imply: the k-th of p lags lies within ±C(p, k)."""
    lower, upper = space.lower.copy(), space.upper.copy()
    for polynomial in (x for x in space.constraints if type(x) is Stable and x.size == 1):
        for lag, value in enumerate(polynomial.values, 1):
            at, most = space.positions([value]) or [], math.comb(len(polynomial.values), lag)
            lower[at], upper[at] = np.maximum(lower[at], -most), np.minimum(upper[at], most)
    return lower, upper


def covariances(space: Space) -> dict[int, tuple[sp.Expr, sp.Expr]]:
    """The parameters that are covariances, each with its two variances."""
    variances = {}
    for matrix in (x for x in space.constraints if isinstance(x, CovarianceMatrix)):
        value = dict(zip(matrix.cells, matrix.values, strict=True))
        for (i, j), x in value.items():
            at, ends = space.positions([x]), (value[i, i], value[j, j])
            others = set(space.params) - {x}
            if at and i != j and all(end.free_symbols <= others for end in ends):
                variances[at[0]] = ends
    return variances


def _within_supports(space: Space, priors: Mapping[int, Prior]) -> Space:
    """The space cut to the supports of the user's priors, or `space` itself if they cover it."""
    lower, upper, (least, most) = space.lower.copy(), space.upper.copy(), implied_bounds(space)
    for at, prior in priors.items():
        if (frozen := prior.frozen) is None:
            continue
        ends = [least[at], most[at]]
        if not (np.diff(frozen.cdf(ends))[0] > 0 or np.diff(frozen.sf(ends))[0] < 0):
            raise ModelError(
                f"The prior of {space.names[at]!r}, {prior}, has no mass between the parameter's "
                f"bounds, {least[at]:g} and {most[at]:g}."
            )
        low, high = frozen.support()
        if low > least[at] or high < most[at]:
            lower[at], upper[at] = max(low, least[at]), min(high, most[at])
    if (lower == space.lower).all() and (upper == space.upper).all():
        return space
    return attrs.evolve(space, lower=lower, upper=upper)


class JointPrior:
    """The sum of the priors' log densities, up to a constant. A tape holds the compiled families,
    and scipy evaluates the `others`."""

    def __init__(self, space: Space, priors: Mapping[int, Prior]) -> None:
        self.priors, self.space = priors, _within_supports(space, priors)
        self.others = {at: x.frozen for at, x in priors.items() if x.frozen and not x.is_compiled}
        self.medians = {at: x.frozen.median() for at, x in priors.items() if x.frozen}
        self._spreads = {at: np.diff(x.ppf([0.25, 0.75]))[0] for at, x in self.others.items()}

    @cached_property
    def tape(self) -> Tape:
        tape, terms, variances = Tape(len(self.space.params)), [], covariances(self.space)
        symbols = dict(zip(self.space.params, tape.arguments, strict=True))
        for at, prior in self.priors.items():
            if prior.family == CORRELATION:  # the density of c is 1 / 2√(v₁v₂)
                moving = [x for x in variances[at] if x.free_symbols]
                terms += [-0.5 * _log(x) for x in tape.trace(moving, symbols)]
            elif at not in self.others:
                shapes = dict(prior.arguments)
                u = (tape.arguments[at] - shapes.pop("loc", 0.0)) / shapes.pop("scale")
                terms.append(LOG_DENSITIES[prior.family](u, **shapes))
        return tape.close([sum(terms)])

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        value, gradient = self.evaluate_others(theta)
        with np.errstate(all="ignore"):
            value += self.tape.values(list(theta))[0]
            return value, gradient + self.tape.pull_back(list(theta), [1.0])

    def evaluate_others(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density of the `others`, and its gradient by differences within the bounds."""
        value, gradient = 0.0, np.zeros(len(theta))
        for at, prior in self.others.items():
            x, lower, upper = theta[at], self.space.lower[at], self.space.upper[at]
            room = min(x - lower, upper - x) or np.inf
            step = DIFFERENCE * min(self._spreads[at], room) + np.spacing(abs(x))
            points = [max(x - step, lower), x, min(x + step, upper)]
            with np.errstate(all="ignore"):
                behind, here, ahead = prior.logpdf(points)
                value, gradient[at] = value + here, (ahead - behind) / (points[2] - points[0])
        return value, gradient
