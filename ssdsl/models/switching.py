"""`Switching` and `HarrisonStevens`."""

import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import attrs
import sympy as sp

from ssdsl.backends import NAMES
from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.trend import LocalLinearTrend
from ssdsl.data import Observations
from ssdsl.errors import ConvergenceWarning, ModelError, require_choice
from ssdsl.estimation.fitting import method_named
from ssdsl.likelihoods.switching import markov as chain
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.methods.method import Method
from ssdsl.methods.ml import ML
from ssdsl.models.model import Model, Params
from ssdsl.optimize.progress import Progress
from ssdsl.switching import search
from ssdsl.switching.filtering import Filter
from ssdsl.switching.result import SwitchingFit, SwitchingResult
from ssdsl.symbolic.symbols import Param, expression


@attrs.frozen(slots=False, init=False, repr=False, eq=False)
class Switching:
    """A model whose parameters switch between regimes that follow a Markov chain.

    `regimes` maps each label to overrides of the model's parameters: numbers, or expressions in
    which the model's own symbols have their values from before any override. `transition` is a
    vector of probabilities, or a matrix with a row for each previous regime; its entries may be
    expressions in `Param`s. `initial` gives the probabilities in the first period, by default
    the stationary ones. `adaptive=True` learns the transition matrix by Lawson's scheme.
    """

    model: Model
    regimes: dict[Hashable, dict[str, sp.Expr]]
    transition: tuple
    initial: tuple | None
    adaptive: bool

    def __init__(
        self,
        model: Model,
        regimes: Mapping[Any, Mapping[Any, Any]],
        transition: Any,
        initial: Any = None,
        adaptive: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Switching takes a component or a sum of them, not {model!r}.")
        if not isinstance(regimes, Mapping) or not regimes:
            raise ModelError(
                "`regimes` must map labels to overrides, as {'calm': {}, 'wild': {'noise.var': "
                f"9}}}}, not {regimes!r}."
            )
        if not isinstance(adaptive, Hashable) or adaptive not in (True, False):
            raise ModelError(f"`adaptive` must be True or False, not {adaptive!r}.")
        labels = list(regimes)
        self.__attrs_init__(
            model,
            {label: _read_overrides(label, overrides) for label, overrides in regimes.items()},
            chain.read_transition(transition, labels),
            None if initial is None else chain.read_probabilities(initial, labels, "`initial`"),
            bool(adaptive),
        )
        self.parameters  # noqa: B018 (a regime that breaks a bound is refused here)

    @cached_property
    def _scheme(self) -> Scheme:
        structure = self.model._structure
        return Scheme(structure, self.regimes, self.transition, self.initial, self.adaptive)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters: those that a regime or the chain uses."""
        return self._scheme.space.names

    def loglike(
        self, data: Any, params: Params, backend: str = "kalman", likelihood: str | None = None
    ) -> float:
        """The log-likelihood of the multi-state filter at `params`: "diffuse" or "marginal"."""
        return self.condition(data, params, backend, likelihood).loglike

    def condition(
        self, data: Any, params: Params, backend: str = "kalman", likelihood: str | None = None
    ) -> SwitchingResult:
        """Regime probabilities, filtered states and forecasts given the data, at `params`."""
        model, observations = self._read(data, backend)
        theta = model._scheme.space.vector(params)
        result = SwitchingResult(model, (observations,), theta, likelihood)
        result.loglike  # noqa: B018 (whatever is wrong with the data or parameters shows now)
        return result

    def fit(
        self,
        data: Any,
        method: str | Method = "ml",
        backend: str = "kalman",
        likelihood: str | None = None,
        start: Params | None = None,
        progress: bool | None = None,
    ) -> SwitchingFit:
        """Estimates the parameters by maximum likelihood; `method` may be `ML(...)` with options.

        `start` gives start values for some or all parameters.
        """
        is_other = isinstance(method, str) and method in ("em", "als")
        if is_other or not isinstance(options := method_named(method), ML):
            raise ModelError(f"A switching model is fitted by method='ml' only, not {method!r}.")
        model, observations = self._read(data, backend)
        scheme, kind = model._scheme, model._likelihood(likelihood)
        given = {} if start is None else scheme.space.partial(start, "start")
        with Progress(progress, options.label) as bar:
            optimum = search.maximise(Filter(scheme, observations), kind, options, given, bar)
        if not optimum.converged:
            advice = "Raise `max_iter`, give a `start`, or simplify the model."
            warnings.warn(f"ML stopped short of an optimum. {advice}", ConvergenceWarning, 2)
        return SwitchingFit(model, (observations,), optimum, kind)

    def _likelihood(self, chosen: str | None) -> str:
        return self._scheme.likelihood(chosen, self.model._likelihood(None))

    def _read(self, data: Any, backend: str) -> tuple["Switching", Observations]:
        require_choice("backend", backend, NAMES)
        if backend != "kalman":
            raise ModelError(
                f"Switching runs on the filter alone (backend='kalman'), not on {backend!r}: a "
                "mixture over paths of regimes has no stacked form."
            )
        model, observations = self.model._read(data)
        if model is self.model:
            return self, observations
        bound = Switching(model, self.regimes, self.transition, self.initial, self.adaptive)
        return bound, observations

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __repr__(self) -> str:
        given = [repr(self.model), repr(self.regimes), _spelling(self.transition)]
        given += [f"initial={_spelling(self.initial)}"] if self.initial else []
        return f"Switching({', '.join(given + ['adaptive=True'] * self.adaptive)})"


class HarrisonStevens(Switching):
    """A linear trend plus noise of variance `noise.var` = v, and any further components.

    Each period is "steady", a "level_shift" (level variance 100 v), a "slope_change" (slope
    variance v) or an "outlier" (noise variance 100 v), with the probabilities in `transition`.
    """

    def __init__(self, *extra_components: Model, transition: Any = (0.9, 0.01, 0.01, 0.08)) -> None:
        model: Model = LocalLinearTrend(name="trend") + MeasurementNoise(name="noise")
        for extra in extra_components:
            if not isinstance(extra, Model):
                raise ModelError(
                    f"HarrisonStevens takes further components, as Seasonal(4), not {extra!r}. "
                    "Give probabilities as `transition=`."
                )
            model += extra
        v, steady = Param("noise.var"), {"trend.level_var": 0, "trend.slope_var": 0}
        regimes = {
            "steady": steady,
            "level_shift": steady | {"trend.level_var": 100 * v},
            "slope_change": steady | {"trend.slope_var": v},
            "outlier": steady | {"noise.var": 100 * v},
        }
        super().__init__(model, regimes, transition)

    def __repr__(self) -> str:
        extras = [repr(term) for term in self.model._sum.terms[2:]]
        return (
            f"HarrisonStevens({', '.join([*extras, f'transition={_spelling(self.transition)}'])})"
        )


def _read_overrides(label: Hashable, overrides: Any) -> dict[str, sp.Expr]:
    if not hasattr(overrides, "items"):
        raise ModelError(
            f"Regime {str(label)!r} must map parameter names to values, not {overrides!r}. "
            "Write {} for one that overrides nothing."
        )
    return {
        str(name): expression(value, f"{str(name)!r} in regime {str(label)!r}")
        for name, value in overrides.items()
    }


def _spelling(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_spelling, value))}]"
    return f"{float(value):.12g}" if value.is_number else str(value)
