"""`Switching`: a model whose parameters change with a hidden regime."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import pandas as pd
import sympy as sp

from ssdsl.backends import backend_named
from ssdsl.data import DataLike, Observations
from ssdsl.errors import ModelError
from ssdsl.likelihoods.switching.likelihood import SwitchingLikelihood
from ssdsl.likelihoods.switching.scheme import Scheme, read_probabilities, read_transition
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.models.estimable import Estimable
from ssdsl.models.model import Model
from ssdsl.posteriors.regimes import ConditionedRegimes
from ssdsl.results.switching import SwitchingFit, SwitchingResult
from ssdsl.symbolic.symbols import ExprLike, MatrixLike, expression

# A probability for each regime, in their order or by their labels.
Probabilities: TypeAlias = MatrixLike | Mapping[Any, ExprLike] | pd.Series | pd.DataFrame


@attrs.frozen(slots=False, init=False, repr=False, eq=False)
class Switching(Estimable[SwitchingResult["Switching"], SwitchingFit["Switching"]]):
    """A model whose parameters switch between regimes that follow a Markov chain.

    Parameters
    ----------
    model : Model
        What the regimes are changes to.
    regimes : mapping
        For each label, overrides of the model's parameters: numbers, or expressions in which the
        model's own symbols have their values from before any override.
    transition : vector or matrix
        Probabilities, with a row for each previous regime. They may be expressions in `Param`s.
    initial : vector, optional
        The probabilities in the first period; by default the stationary ones.
    adaptive : bool or float
        Learns the transition matrix by Lawson's scheme, with a memory of this many periods. True
        is a memory of 2.
    """

    _conditioned, _result_class, _fit_class = ConditionedRegimes, SwitchingResult, SwitchingFit
    model: Model
    regimes: dict[Hashable, dict[str, sp.Expr]]
    transition: tuple
    initial: tuple | None
    adaptive: bool | float

    def __init__(
        self,
        model: Model,
        regimes: Mapping[Any, Mapping[Any, ExprLike]],
        transition: Probabilities | Sequence[Probabilities] | Mapping[Any, Probabilities],
        initial: Probabilities | None = None,
        adaptive: bool | float = False,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Switching takes a component or a sum of them, not {model!r}.")
        model._structure.block.require_gaussian("Switching")
        if not isinstance(regimes, Mapping) or not regimes:
            raise ModelError(
                "`regimes` must map labels to overrides, as {'calm': {}, 'wild': {'noise.var': "
                f"9}}}}, not {regimes!r}."
            )
        labels = list(regimes)
        self.__attrs_init__(
            model,
            {label: _read_overrides(label, overrides) for label, overrides in regimes.items()},
            read_transition(transition, labels),
            None if initial is None else read_probabilities(initial, labels, "`initial`"),
            _read_adaptive(adaptive),
        )
        self.parameters  # noqa: B018 (a regime that breaks a bound is refused here)

    @cached_property
    def _scheme(self) -> Scheme:
        regimes = tuple((label, tuple(x.items())) for label, x in self.regimes.items())
        # Equal labels of different types, such as 0 and False, must not share a scheme.
        key = regimes, self.transition, self.initial, self.adaptive, tuple(map(repr, self.regimes))
        return _scheme_of(self.model._structure, *key)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters: those that a regime or the chain uses."""
        return self._scheme.space.names

    def transformed(self, power: float | str) -> "Switching":
        """This model for the Box–Cox transform of the data, as `Model.transformed` is.

        Parameters
        ----------
        power : float or "log"
            As in `Model.transformed`.

        Returns
        -------
        Switching
        """
        model = self.model.transformed(power)
        return Switching(model, self.regimes, self.transition, self.initial, self.adaptive)

    def _kind(self, chosen: str | None) -> str:
        return self._scheme.likelihood(chosen, self.model._kind(None))

    def _likelihood(
        self, data: DataLike | Observations, backend: str, kind: str | None
    ) -> tuple["Switching", SwitchingLikelihood]:
        model, observations = self._read(data, backend)
        likelihood = SwitchingLikelihood(model._scheme, observations, model._kind(kind))
        is_default = not kind and likelihood.kind == "diffuse"
        if is_default and (likelihood.first_gaps or likelihood.structure.start_can_repeat_a_term):
            raise ModelError(
                "A switching model's diffuse likelihood may have no maximum where a conditional "
                "start has gaps in its first periods, or other diffuse states beside it. Begin the "
                "data with complete periods, and use VAR(intercept=True, inputs=...) in place of "
                "other terms; or choose the `likelihood` yourself."
            )
        return model, likelihood

    def _read(
        self, data: DataLike | Observations, backend: str
    ) -> tuple["Switching", Observations]:
        if backend_named(backend) is not None:
            raise ModelError(
                f"Switching runs on the filter alone (backend='kalman'), not on {backend!r}: a "
                "mixture over paths of regimes has no stacked form."
            )
        model, observations = self.model._read(data)
        if model is self.model:
            return self, observations
        bound = Switching(model, self.regimes, self.transition, self.initial, self.adaptive)
        return bound, observations

    def __getstate__(self) -> dict[str, object]:
        return attrs.asdict(self, recurse=False)

    def __repr__(self) -> str:
        given = [repr(self.model), repr(self.regimes), spelling(self.transition)]
        given += [f"initial={spelling(self.initial)}"] if self.initial else []
        if self.adaptive:
            given.append(f"adaptive={self.adaptive}")
        return f"Switching({', '.join(given)})"


@remembered
def _scheme_of(structure: Structure, *arguments: Any) -> Scheme:
    return Scheme(structure, *arguments[:-1])


def _read_adaptive(adaptive: object) -> bool | float:
    if isinstance(adaptive, Hashable) and adaptive in (True, False):
        return bool(adaptive)
    if isinstance(adaptive, numbers.Real) and 1 < (memory := float(adaptive)) < math.inf:
        return int(memory) if memory.is_integer() else memory
    raise ModelError(
        f"`adaptive` must be True or False, or a memory of more than 1 period, not {adaptive!r}."
    )


def _read_overrides(label: Hashable, overrides: Mapping[object, ExprLike]) -> dict[str, sp.Expr]:
    if not hasattr(overrides, "items"):
        raise ModelError(
            f"Regime {str(label)!r} must map parameter names to values, not {overrides!r}. "
            "Write {} for one that overrides nothing."
        )
    return {
        str(name): expression(value, f"{str(name)!r} in regime {str(label)!r}")
        for name, value in overrides.items()
    }


def spelling(value: tuple | sp.Expr) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(spelling, value))}]"
    return f"{float(value):.12g}" if value.is_number else str(value)
