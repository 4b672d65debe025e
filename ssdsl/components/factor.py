"""One process that loads on several series."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import sympy as sp

from ssdsl.components.arguments import Frozen, Value
from ssdsl.components.base import Component
from ssdsl.errors import ModelError
from ssdsl.models.composition import Scope
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.series import loaded
from ssdsl.symbolic.system import System, system_of


def _loadings(given: Any) -> dict[str, Value]:
    names = list(given.keys()) if hasattr(given, "keys") else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ModelError(
            f"`loadings` must map series to loadings, as {{'a': 1, 'b': None}}, not {given!r}."
        )
    return Frozen({name: given[name] for name in names})


@attrs.frozen(repr=False, eq=False)
class Factor(Component):
    """One `component` that enters each series times its loading; None is a free loading.

    Parameters
    ----------
    component : Component
        The common process.
    loadings : mapping
        By series: a number, an expression, or None to estimate it.
    name, initial
        As in `Component`.
    """

    default_name = "factor"
    component: Component
    loadings: Mapping[str, Value] = attrs.field(converter=_loadings)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.component, Component) or self.component._placement.series:
            raise ModelError(f"A factor is one component without `.on`, not {self.component!r}.")
        object.__setattr__(self, "_placement", self.component._placement)
        Component.__attrs_post_init__(self)

    def _family(self) -> Sequence[Component]:
        return (self, *self.component._family())

    def _resolved(self, scope: Scope) -> Self:
        return super()._resolved(scope)._with(component=self.component._resolved(scope))

    def _rehearse(self) -> None:
        """The component inside may need the rest of the sum, so only the loadings are tried."""
        self._loaded_by()

    def _loaded_by(self) -> dict[str, sp.Expr]:
        return {series: self._value(x, f"loading[{series}]") for series, x in self.loadings.items()}

    def block(self) -> System:
        return system_of(self._resolved(Scope((), {}))._named_block())

    def _named_block(self) -> Block:
        inner = self.component
        block = (
            inner if self.initial is None else inner._with(initial=self.initial)
        )._named_block()
        if block.n_series > 1:
            raise ModelError(f"A factor is one process, but {inner.name!r} has several series.")
        return loaded(block, self._loaded_by())
