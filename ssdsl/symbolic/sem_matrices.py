"""Reads the matrices and names that a user gives an SEM."""

from collections import Counter
from collections.abc import Iterable, Mapping

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.sem import AXES, Form, symbols_of_matrices
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import merge_by_name, params_in


def read_form(
    given: Mapping[str, object], observed: object, exogenous: object, latent: object
) -> Form:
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
    merged = merge_by_name(symbols_of_matrices(matrices.values()))
    matrices = {n: sparse.mapped(m, lambda x: x.xreplace(merged)) for n, m in matrices.items()}
    for name in ("zeta_cov", "eps_cov"):
        matrices[name] = sparse.require_symmetric(matrices[name], name)
    params = (p for m in matrices.values() for at in sorted(m) for p in params_in(m[at]))
    variables = names["observed"], names["exogenous"], names["latent"]
    return Form(matrices, *variables, tuple(dict.fromkeys(params)))


def _names(given: object, role: str) -> tuple[str, ...]:
    if not isinstance(given, Iterable | None) or isinstance(given, set | frozenset):
        raise ModelError(f"`{role}` must be a list of names, not {given!r}.")
    listed = () if given is None else [given] if isinstance(given, str) else given
    names = tuple(map(str, listed))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"`{role}` names {listing(twice)} more than once.")
    return names


def _count_latent(read: Mapping[str, tuple[Sparse, sparse.Shape | None]], n_observed: int) -> int:
    """The number of latent variables, from the first matrix whose shape shows it."""
    for name in ("B", "zeta_cov", "Lambda", "Gamma", "cross_cov"):
        if shape := read[name][1]:
            is_flat_row = name == "Lambda" and n_observed == 1 and shape[1] == 1
            return shape[0 if is_flat_row else AXES[name].index("latent")]
    places = ((at, AXES[name]) for name in AXES for at in read[name][0])
    return max((at[k] + 1 for at, axes in places for k in (0, 1) if axes[k] == "latent"), default=0)
