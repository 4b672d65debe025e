"""`Form`: the matrices of an SEM by their non-zero entries, and the reading of a user's."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import attrs
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Constraint
from ssdsl.symbolic.space import Space, space_for
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Input, Param, merge_by_name, params_in

INTERCEPT = "intercept"
AXES = {
    "B": ("latent", "latent"),
    "Gamma": ("latent", "exogenous"),
    "Lambda": ("observed", "latent"),
    "tau": ("observed", "exogenous"),
    "zeta_cov": ("latent", "latent"),
    "eps_cov": ("observed", "observed"),
    "cross_cov": ("latent", "observed"),
}


@attrs.frozen(eq=False, slots=False)
class Form:
    """η = B η + Γ x + ζ and y = Λ η + τ x + ε. The fields are all that defines an SEM."""

    matrices: Mapping[str, Sparse]  # one for each name in AXES
    observed: tuple[str, ...]
    exogenous: tuple[str, ...]
    latent: tuple[str, ...]
    params: tuple[Param, ...]
    constraints: tuple[Constraint, ...] = ()

    def labels(self, name: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of a matrix's rows and columns."""
        rows, columns = AXES[name]
        return getattr(self, rows), getattr(self, columns)

    @property
    def equations(self) -> tuple[str, ...]:
        return self.latent + self.observed

    @cached_property
    def errors(self) -> Sparse:
        """Ω, the covariance of (ζ, ε)."""
        m, given = len(self.latent), self.matrices
        cross = sparse.shifted(given["cross_cov"], 0, m)
        noise = sparse.shifted(given["eps_cov"], m, m)
        return given["zeta_cov"] | noise | cross | sparse.transpose(cross)

    @cached_property
    def paths(self) -> Sparse:
        """B over Λ: the effect of each latent variable in each equation."""
        return self.matrices["B"] | sparse.shifted(self.matrices["Lambda"], len(self.latent), 0)

    @cached_property
    def effects(self) -> Sparse:
        """Γ over τ: the effect of each exogenous variable in each equation."""
        return self.matrices["Gamma"] | sparse.shifted(self.matrices["tau"], len(self.latent), 0)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The data columns that stand inside entries."""
        found = (s for s in symbols_of(self.matrices.values()) if isinstance(s, Input))
        return tuple(sorted(found, key=lambda s: s.name))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of a sample: x, y, and the inputs."""
        return (*self.exogenous, *self.observed, *(s.name for s in self.inputs))

    @cached_property
    def space(self) -> Space:
        return space_for(self.params, {"zeta_cov or eps_cov": self.errors}, self.constraints)

    def __reduce__(self) -> tuple[Any, ...]:
        return Form, attrs.astuple(self, recurse=False)


def symbols_of(matrices: Iterable[Sparse]) -> set[sp.Symbol]:
    return set().union(*(x.free_symbols for x in {x for m in matrices for x in m.values()}))


def read_form(given: Mapping[str, Any], observed: Any, exogenous: Any, latent: Any) -> Form:
    """The form that a user's matrices and names state."""
    read = {name: sparse.read_matrix(given[name], name) for name in AXES}
    names = {"observed": _names(observed, "observed"), "exogenous": _names(exogenous, "exogenous")}
    if not names["observed"]:
        raise ModelError("`observed` must name at least one column.")
    if latent is None:
        latent = [f"eta{i + 1}" for i in range(_count_latent(read, len(names["observed"])))]
    names["latent"] = _names(latent, "latent")
    if both := [name for name in names["observed"] if name in names["exogenous"]]:
        raise ModelError(f"{listing(both)} cannot be both observed and exogenous.")
    matrices = {}
    for name, axes in AXES.items():
        why = " and ".join(f"{len(names[axis])} {axis}" for axis in dict.fromkeys(axes))
        shape = len(names[axes[0]]), len(names[axes[1]])
        matrices[name] = sparse.conform(read[name], shape, name, f"{why} variables")
    merged = merge_by_name(symbols_of(matrices.values()))
    matrices = {n: sparse.mapped(m, lambda x: x.xreplace(merged)) for n, m in matrices.items()}
    for name in ("zeta_cov", "eps_cov"):
        matrices[name] = sparse.require_symmetric(matrices[name], name)
    found = (p for m in matrices.values() for at in sorted(m) for p in params_in(m[at]))
    return Form(matrices, *names.values(), tuple(dict.fromkeys(found)))  # type: ignore[call-arg, arg-type]


def _names(given: Any, role: str) -> tuple[str, ...]:
    if not isinstance(given, Iterable | None) or isinstance(given, set | frozenset):
        raise ModelError(f"`{role}` must be a list of names, not {given!r}.")
    listed = () if given is None else [given] if isinstance(given, str) else given
    names = tuple(map(str, listed))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"`{role}` names {listing(twice)} more than once.")
    return names


def _count_latent(read: Mapping[str, tuple[Sparse, sparse.Shape | None]], n_observed: int) -> int:
    """From the first matrix that tells; `conform` then names any that disagrees."""
    for name in ("B", "zeta_cov", "Lambda", "Gamma", "cross_cov"):
        if shape := read[name][1]:
            is_flat_row = name == "Lambda" and n_observed == 1 and shape[1] == 1
            return shape[0 if is_flat_row else AXES[name].index("latent")]
    places = ((at, AXES[name]) for name in AXES for at in read[name][0])
    return max((at[k] + 1 for at, axes in places for k in (0, 1) if axes[k] == "latent"), default=0)
