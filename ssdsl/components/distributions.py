"""Distributions of a series given its signal, which is the sum of the model's other terms."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import attrs
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ssdsl.components.arguments import Value, column_input
from ssdsl.components.base import Component
from ssdsl.errors import ModelError
from ssdsl.symbolic.constraints import Inverse
from ssdsl.symbolic.density import SIGNAL, Density, Y, derivatives
from ssdsl.symbolic.symbols import Param, expression, in_brief, inputs_in, params_in
from ssdsl.symbolic.system import System, annotated

Faults = Iterator[tuple[np.ndarray, str]]  # the rows that break a rule, and a message's template
Words = tuple[str, dict[str, sp.Expr]]  # the name of a distribution, and its arguments by label
_USUAL_DF = 8  # between the tails of daily returns and those of a normal


class _ScipyDistribution:
    """A distribution of scipy.stats with its arguments; scipy takes a millisecond to freeze one."""

    def __init__(self, name: str, **arguments: ArrayLike) -> None:
        from scipy import stats  # importing it takes half a second

        self.dist = dist = getattr(stats, name)
        self.mean = partial(dist.mean, **arguments)
        self.stats = partial(dist.stats, **arguments)
        self.support = partial(dist.support, **arguments)
        self.cdf = partial(dist.cdf, **arguments)
        self.sf = partial(dist.sf, **arguments)
        self.ppf = partial(dist.ppf, **arguments)
        self.rvs = partial(dist.rvs, **arguments)
        if hasattr(dist, "pmf"):
            self.pmf = partial(dist.pmf, **arguments)


@attrs.frozen(repr=False, eq=False, slots=False)
class Distribution(Component):
    """The base of every distribution. A subclass is `@attrs.frozen` and states its `log_density`.

    That is enough to fit and smooth. For forecasts, residuals and simulation it also defines
    `draw(rng, signal, **params)`, which gives a random y for each entry of the array `signal`.
    `params` has the value of each field that `log_density` asked `param` for.

    Examples
    --------
    >>> @attrs.frozen
    ... class Exponential(Distribution):
    ...     default_name = "exponential"
    ...
    ...     def log_density(self, y, signal):
    ...         return -signal - y * sympy.exp(-signal)
    ...
    ...     def draw(self, rng, signal):
    ...         return rng.exponential(numpy.exp(signal))
    """

    default_name = "distribution"
    _known_fields: ClassVar[tuple[str, ...]] = ()  # a number or a column, and never estimated
    _positive_fields: ClassVar[tuple[str, ...]] = ()
    _inverse_fields: ClassVar[tuple[str, ...]] = ()  # at infinity they give a simpler distribution

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        """The log of the density or probability of `y` given the `signal`, in sympy."""
        raise ModelError(f"{type(self).__name__} must define `log_density(y, signal)`.")

    def draw(
        self, rng: np.random.Generator, signal: np.ndarray, **params: np.ndarray
    ) -> np.ndarray:
        """A random y for each entry of `signal`."""
        if (law := self._law(signal, **params)) is None:
            raise ModelError(
                f"{self!r} has no `draw(rng, signal, **params)`, which forecasts, residuals and "
                "simulation need. A saved file keeps only the log density; a pickle keeps both."
            )
        return law.rvs(size=np.shape(signal), random_state=rng)

    def param(self, field: str, lower: float | None = None, upper: float | None = None) -> sp.Expr:
        """What `field` holds: a value, the column that it names, or if None a free parameter."""
        given = getattr(self, field, None)
        if isinstance(given, str):
            value = column_input(given, field)
        else:
            value = super().param(field, lower, upper)
        if (slots := self.__dict__.get("_slots")) is None:
            return value
        return slots.setdefault(field, (sp.Dummy(real=True), Param(field, None, lower), value))[0]

    def shared(self) -> Self:
        raise ModelError(f"{self!r} is drawn anew for each observation, so units cannot share it.")

    def block(self) -> System:
        slots: dict[str, tuple[sp.Expr, Param, sp.Expr]] = {}
        y, signal = sp.Dummy(real=True), sp.Dummy(real=True)
        log_density = self._with(_slots=slots).log_density(y, signal)
        what = f"`log_density` of {type(self).__name__}"
        if not isinstance(log_density, sp.Expr) or not log_density.has(signal):
            given = in_brief(repr(log_density))
            raise ModelError(f"{what} must give a sympy expression in the signal, not {given}.")
        for symbol in (*params_in(log_density), *inputs_in(log_density)):
            name = f"{symbol.name}_" if symbol.name in slots else symbol.name
            slots[name] = symbol, Param(name, None, getattr(symbol, "lower", None)), symbol
        placed = {symbol: slot for symbol, slot, _ in slots.values()}
        formula = expression(log_density.xreplace(placed | {y: Y, signal: SIGNAL}), what)
        derivatives(formula)  # raises if it cannot be differentiated
        values = {name: value for name, (_, _, value) in slots.items()}
        density = Density(formula, tuple(placed.values()), tuple(values.values()), self)
        constraints = tuple(Inverse((values[field],)) for field in self._inverse_fields)
        return annotated(System(), densities=(density,), constraints=constraints)

    @property
    def _can_draw(self) -> bool:
        return type(self).draw is not Distribution.draw or type(self)._law is not Distribution._law

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        """The distribution's usual name, and its arguments by their labels, for `describe`."""
        return None

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution | None:
        """The equivalent in scipy.stats, if any, whose moments and quantiles need no draws."""
        return None

    def _faults(self, y: np.ndarray, **params: np.ndarray) -> Faults:
        """The rows that break each rule for the data. A message can name `y` and the `params`."""
        return iter(())

    def _check(self) -> None:
        super()._check()
        for field in self._known_fields:
            if (given := getattr(self, field)) is None or np.ndim(given):
                raise ModelError(
                    f"`{field}` must be a number or the name of a column in the data, not "
                    f"{'None' if given is None else f'a {type(given).__name__}'}."
                )
        for field in self._positive_fields:
            if not isinstance(given := getattr(self, field), str) and given is not None:
                value = self._value(given, field)
                if value.is_number and not value > 0:
                    raise ModelError(f"`{field}` must be positive, not {given}.")


def _count_faults(y: np.ndarray, exposure: np.ndarray) -> Faults:
    yield y < 0, "{y} is negative, and no count"
    yield y % 1 > 0, "{y} is not a whole number, and no count"
    yield exposure <= 0, "the exposure is {exposure}, and must be positive"


@attrs.frozen(repr=False, eq=False)
class Poisson(Distribution):
    """Counts with the mean exposure · exp(signal).

    Parameters
    ----------
    exposure : float or str
        A number, or the name of a column: the population at risk, or the length of the period.
    """

    default_name = "poisson"
    _known_fields = _positive_fields = ("exposure",)
    exposure: float | str = 1

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        exposure = self.param("exposure", lower=0)
        return y * signal + y * sp.log(exposure) - exposure * sp.exp(signal) - sp.loggamma(y + 1)

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        return "Poisson", {"mean": params["exposure"] * sp.exp(signal)}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        return _ScipyDistribution("poisson", mu=params["exposure"] * np.exp(signal))

    def _faults(self, y: np.ndarray, **params: np.ndarray) -> Faults:
        return _count_faults(y, params["exposure"])


@attrs.frozen(repr=False, eq=False)
class NegativeBinomial(Distribution):
    """Counts with the mean μ = exposure · exp(signal), and the variance μ + μ² / size.

    Parameters
    ----------
    size : float, optional
        Free by default. As it grows, the counts become Poisson.
    exposure : float or str
        A number, or the name of a column.
    """

    default_name = "negative_binomial"
    _known_fields = ("exposure",)
    _positive_fields = ("size", "exposure")
    _inverse_fields = ("size",)
    size: Value = None
    exposure: float | str = 1

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        size = self.param("size", lower=0)
        odds = self.param("exposure", lower=0) * sp.exp(signal) / size
        log_coefficient = sp.loggamma(y + size) - sp.loggamma(size) - sp.loggamma(y + 1)
        return log_coefficient - y * sp.log(1 + 1 / odds) - size * sp.log(1 + odds)

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        mean = params["exposure"] * sp.exp(signal)
        return "NegativeBinomial", {"mean": mean, "size": params["size"]}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        size, mean = params["size"], params["exposure"] * np.exp(signal)
        return _ScipyDistribution("nbinom", n=size, p=size / (size + mean))

    def _faults(self, y: np.ndarray, **params: np.ndarray) -> Faults:
        return _count_faults(y, params["exposure"])


@attrs.frozen(repr=False, eq=False)
class Binomial(Distribution):
    """The number of successes, each of which has the signal as its log odds.

    Parameters
    ----------
    trials : int or str
        A number, or the name of a column. With the default, y is 0 or 1.
    """

    default_name = "binomial"
    _known_fields = _positive_fields = ("trials",)
    trials: int | str = 1

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        n = self.param("trials", lower=0)
        log_coefficient = sp.loggamma(n + 1) - sp.loggamma(y + 1) - sp.loggamma(n - y + 1)
        return (
            log_coefficient - y * sp.log(1 + sp.exp(-signal)) - (n - y) * sp.log(1 + sp.exp(signal))
        )

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        return "Binomial", {"trials": params["trials"], "logit": signal}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        trials = np.asarray(params["trials"], int)
        return _ScipyDistribution("binom", n=trials, p=1 / (1 + np.exp(-signal)))

    def _faults(self, y: np.ndarray, **params: np.ndarray) -> Faults:
        trials = params["trials"]
        yield (trials < 0) | (trials % 1 > 0), "{trials} is no number of trials"
        yield y < 0, "{y} is negative, and no count"
        yield y % 1 > 0, "{y} is not a whole number. Give the successes and `trials`, not a share"
        yield y > trials, "{y} successes are more than the {trials} `trials`"

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.trials, str) and not self._value(self.trials, "trials").is_Integer:
            raise ModelError(f"`trials` must be a whole number, not {self.trials}.")


@attrs.frozen(repr=False, eq=False)
class Gamma(Distribution):
    """Positive amounts with the mean μ = exp(signal), and the variance μ² / shape.

    Parameters
    ----------
    shape : float, optional
        Free by default. With 1, y is exponential.
    """

    default_name = "gamma"
    _positive_fields = _inverse_fields = ("shape",)
    shape: Value = None

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        shape = self.param("shape", lower=0)
        scaled = sp.log(y) - signal - y * sp.exp(-signal)
        return shape * scaled + shape * sp.log(shape) - sp.loggamma(shape) - sp.log(y)

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        return "Gamma", {"mean": sp.exp(signal), "shape": params["shape"]}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        return _ScipyDistribution(
            "gamma", a=params["shape"], scale=np.exp(signal) / params["shape"]
        )

    def _faults(self, y: np.ndarray, **params: np.ndarray) -> Faults:
        yield y <= 0, "{y} is not positive"


@attrs.frozen(repr=False, eq=False)
class StudentNoise(Distribution):
    """The signal plus √var times Student's t, which gives outliers little weight.

    Parameters
    ----------
    var : float, optional
        The square of the scale. The noise has the variance var · df / (df − 2).
    df : float, optional
        The degrees of freedom. As they grow, the noise becomes normal.
    """

    default_name = "noise"
    _positive_fields = ("var", "df")
    _inverse_fields = ("df",)
    var: Value = None
    df: Value = None

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        var, df = self.param("var", lower=0), self.param("df", lower=0)
        log_constant = (
            sp.loggamma((df + 1) / 2) - sp.loggamma(df / 2) - sp.log(sp.pi * df * var) / 2
        )
        return log_constant - (df + 1) * sp.log(1 + (y - signal) ** 2 / (df * var)) / 2

    def _value(
        self, given: object, label: str, lower: float | None = None, upper: float | None = None
    ) -> sp.Expr:
        value = Distribution._value(self, given, label, lower, upper)
        return Param(value.name, _USUAL_DF, lower) if (given, label) == (None, "df") else value

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        return "t", {"centre": signal, "scale": sp.sqrt(params["var"]), "df": params["df"]}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        return _ScipyDistribution("t", df=params["df"], loc=signal, scale=np.sqrt(params["var"]))


@attrs.frozen(repr=False, eq=False)
class Volatility(Distribution):
    """Normal values with mean zero, whose log variance is the signal: stochastic volatility."""

    default_name = "volatility"

    def log_density(self, y: sp.Expr, signal: sp.Expr) -> sp.Expr:
        return -(math.log(2 * math.pi) + signal + y**2 * sp.exp(-signal)) / 2

    def _in_words(self, signal: sp.Expr, **params: sp.Expr) -> Words | None:
        return "N", {"mean": sp.S.Zero, "variance": sp.exp(signal)}

    def _law(self, signal: np.ndarray, **params: np.ndarray) -> _ScipyDistribution:
        return _ScipyDistribution("norm", scale=np.exp(signal / 2))
