"""`Variation`: parameters that differ between a panel's units, normally on their links."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, hint
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space, space_for
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, Param, params_in

MOST_VARYING = 4  # parameters; the points of the quadrature grow as a power of this


class Varied(NamedTuple):
    """The arguments of one call of `vary`."""

    parameters: tuple[str, ...]
    correlated: bool

    def spelling(self) -> str:
        option = ["correlated=True"] if self.correlated else []
        return f".vary({', '.join([*map(repr, self.parameters), *option])})"


@attrs.frozen(eq=False, slots=False)
class Variation:
    """A unit's parameter is link⁻¹(link(median) + deviation), and the deviations are N(0, cov)."""

    medians: tuple[Param, ...]
    bounds: tuple[tuple[float, float], ...]
    cov: Sparse

    @property
    def deviations(self) -> list[Input]:
        return [Input(f"deviation[{median.name}]") for median in self.medians]

    @cached_property
    def unit_values(self) -> dict[Param, sp.Expr]:
        """Each parameter of a unit, in its median and its deviation."""
        each = zip(self.medians, self.deviations, self.bounds, strict=True)
        return {median: _moved(median, deviation, *bounds) for median, deviation, bounds in each}

    @cached_property
    def _with_slopes(self) -> Function:
        """The `unit_values`, then their derivatives by their medians, and by their deviations."""
        values = self.unit_values.values()
        slopes = [
            value.diff(symbol)
            for symbols in (self.medians, self.deviations)
            for value, symbol in zip(values, symbols, strict=True)
        ]
        return Function([*values, *slopes], (), [*self.medians, *self.deviations])

    def values_at(self, medians: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Three arrays shaped as the deviations (…, varying): the units' values, and their
        derivatives by the medians and by the deviations."""
        columns = [*np.broadcast_to(medians, deviations.shape).T, *deviations.T]
        return np.array([x.T for x in np.split(self._with_slopes(np.zeros(0), columns), 3)])

    def widened(self, space: Space) -> Space:
        """The space with the parameters of `cov` after its own."""
        order = sorted(self.cov, key=lambda at: (at[0] != at[1], at))
        used = dict.fromkeys(param for at in order for param in params_in(self.cov[at]))
        added = [param for param in used if param not in space.params]
        wider = space_for([*space.params, *added], {"the units' parameters": self.cov})
        first = len(space.params)
        return attrs.evolve(
            wider,
            lower=np.append(space.lower, wider.lower[first:]),
            upper=np.append(space.upper, wider.upper[first:]),
            variances=space.variances | {i for i in wider.variances if i >= first},
            constraints=space.constraints + wider.constraints,
            spare=space.spare,
        )

    def cov_at(self, space: Space, theta: np.ndarray) -> np.ndarray:
        cov = np.zeros((len(self.medians),) * 2)
        cov[*self.cells.T] = self.entries(space)(theta)
        return cov

    @cached_property
    def cells(self) -> np.ndarray:
        """The row and column of each entry of `cov`."""
        return np.array(list(self.cov), int).reshape(-1, 2)

    @remembered
    def entries(self, space: Space) -> Function:
        return Function(list(self.cov.values()), space.params)

    def __reduce__(self) -> tuple[type["Variation"], tuple[object, ...]]:
        return Variation, (self.medians, self.bounds, self.cov)


def _moved(median: Param, deviation: Input, lower: float, upper: float) -> sp.Expr:
    """The logit link for two bounds, the logarithm for one, and otherwise none."""
    factor = sp.exp(deviation)
    if math.isfinite(lower) and math.isfinite(upper):
        above, below = (median - lower) * factor, upper - median
        return lower + (upper - lower) * above / (above + below)
    if math.isfinite(lower) or math.isfinite(upper):
        bound = lower if math.isfinite(lower) else upper
        return bound + (median - bound) * factor
    return median + deviation


def variation_of(
    space: Space, calls: Sequence[Varied], restrictions: Sequence[Mapping[str, sp.Expr]]
) -> Variation:
    """The variation that these calls ask for. The restrictions are those on its own parameters."""
    names = [name for call in calls for name in call.parameters]
    for name in names:
        if name not in space.names:
            raise ModelError(
                f"{name!r} is not a free parameter, so it cannot vary. {hint(name, space.names)}"
            )
        if names.count(name) > 1:
            raise ModelError(f"{name!r} is made to vary twice.")
    if len(names) > MOST_VARYING:
        raise ModelError(
            f"At most {MOST_VARYING} parameters can vary, not {len(names)}. For a mean or a "
            "coefficient, use RandomEffect."
        )
    cov = {(i, i): Param(f"unit_var[{name}]", lower=0) for i, name in enumerate(names)}
    for call in (call for call in calls if call.correlated):
        for a, b in itertools.combinations(call.parameters, 2):
            i, j = names.index(a), names.index(b)
            cov[i, j] = cov[j, i] = Param(f"unit_cov[{a},{b}]")
    for step in restrictions:
        values = {
            x: step[x.name] for value in cov.values() for x in params_in(value) if x.name in step
        }
        cov = sparse.nonzero({at: value.xreplace(values) for at, value in cov.items()})
    places = [space.names.index(name) for name in names]
    bounds = tuple(_bounds(space, at) for at in places)
    return Variation(tuple(space.params[at] for at in places), bounds, cov)


def _bounds(space: Space, at: int) -> tuple[float, float]:
    """A polynomial of the first order is stable for coefficients between −1 and 1."""
    lower, upper = float(space.lower[at]), float(space.upper[at])
    if any(isinstance(x, Stable) and x.values == (space.params[at],) for x in space.constraints):
        return max(lower, -1.0), min(upper, 1.0)
    return lower, upper


def is_unit_parameter(name: str) -> bool:
    return name.startswith(("unit_var[", "unit_cov["))
