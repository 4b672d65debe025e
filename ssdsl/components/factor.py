"""One process that loads on several series."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs

from ssdsl.components.arguments import Value
from ssdsl.composition import Scope
from ssdsl.errors import ModelError
from ssdsl.model import Component
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.series import loaded
from ssdsl.symbolic.system import System, system_of


def _loadings(given: Any) -> dict[str, Value]:
    names = list(given.keys()) if hasattr(given, "keys") else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(
            f"`loadings` must map series to loadings, as {{'a': 1, 'b': None}}, not {given!r}."
        )
    return {name: given[name] for name in names}


@attrs.frozen(repr=False)
class Factor(Component):
    """One `component` that enters each series times its loading; None is a free loading."""

    default_name = "factor"
    component: Component
    loadings: Mapping[str, Value] = attrs.field(converter=_loadings, hash=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.component, Component) or self.component._placement.series:
            raise ModelError(f"A factor is one component without `.on`, not {self.component!r}.")
        object.__setattr__(self, "_placement", self.component._placement)

    def _family(self) -> Sequence[Component]:
        return (self, *self.component._family())

    def _resolved(self, scope: Scope) -> Self:
        return super()._resolved(scope)._with(component=self.component._resolved(scope))

    def block(self) -> System:
        return system_of(self._resolved(Scope((), {}))._named_block())

    def _named_block(self) -> Block:
        inner = self.component
        block = (
            inner if self.initial is None else inner._with(initial=self.initial)
        )._named_block()
        if block.n_series > 1:
            raise ModelError(f"A factor is one process, but {inner.name!r} has several series.")
        return loaded(block, {s: self._value(x, f"loading[{s}]") for s, x in self.loadings.items()})
