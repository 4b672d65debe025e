"""Processes that load on several series."""

from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import sympy as sp

from ssdsl.components.arguments import Frozen, Values, by_name, names_in, snapshot
from ssdsl.components.base import Component
from ssdsl.components.var import VAR
from ssdsl.errors import ModelError, listing
from ssdsl.models.composition import Scope
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.series import loaded
from ssdsl.symbolic.system import System, system_of


def _loadings(given: Mapping[str, Values]) -> dict[str, object]:
    if not (names := names_in(given)):
        raise ModelError(
            f"`loadings` must map series to loadings, as {{'a': 1, 'b': None}}, not {given!r}."
        )
    return Frozen({name: snapshot(given[name]) for name in names})


@attrs.frozen(repr=False, eq=False)
class Factor(Component):
    """Common factors, which enter each series times its loadings.

    Parameters
    ----------
    component : Component
        The factor; or several, as the series of a `VAR`.
    loadings : mapping
        By series, a loading, or a list with one for each factor. None is a free one.
    name, initial
        As in `Component`.
    """

    default_name = "factor"
    component: Component
    loadings: Mapping[str, Values] = attrs.field(converter=_loadings)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.component, Component) or self.component._placement.series:
            raise ModelError(f"A factor is one component without `.on`, not {self.component!r}.")
        object.__setattr__(self, "_placement", self.component._placement)
        Component.__attrs_post_init__(self)

    def _family(self) -> Sequence[Component]:
        return (self, *self.component._family())

    def _resolved(self, scope: Scope) -> Self:
        return super()._resolved(scope)._with(component=self.component._resolved(scope))

    def _validate_block(self) -> None:
        """The component inside may need the rest of the sum, so only the loadings are tried."""
        if isinstance(self.component, VAR):
            self._loaded_by(self.component.series)
        elif not any(isinstance(x, tuple | dict) for x in self.loadings.values()):
            self._loaded_by(())

    def _loaded_by(self, factors: Sequence[str]) -> dict[str, list[sp.Expr]]:
        return {series: self._row(series, x, factors) for series, x in self.loadings.items()}

    def _row(self, series: str, given: object, factors: Sequence[str]) -> list[sp.Expr]:
        """The loadings of one series. Loadings in a list are named by their factors too."""
        if isinstance(given, dict):
            given = by_name(given, factors, f"The loadings of {series!r}")
        if len(factors) < 2 and not isinstance(given, tuple):
            return [self._value(given, f"loading[{series}]")]
        given = (None,) * len(factors) if given is None else given
        if not isinstance(given, tuple) or len(given) != max(len(factors), 1):
            wanted = f"a loading for each of {listing(factors)}" if factors else "one loading"
            raise ModelError(f"{series!r} needs {wanted}, not {given!r}.")
        names = [f"{series},{factor}" for factor in factors] or [series]
        return [self._value(x, f"loading[{name}]") for x, name in zip(given, names, strict=True)]

    def block(self) -> System:
        return system_of(self._resolved(Scope((), {}))._named_block())

    def _named_block(self) -> Block:
        inner = self.component
        if self.initial is not None:
            inner = inner._with(initial=self.initial)
        block = inner._named_block()
        return loaded(block, self._loaded_by(block.series))
