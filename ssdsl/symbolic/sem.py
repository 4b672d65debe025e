"""`Form`: an SEM's matrices by their non-zero entries; reading them, and their closed forms."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple, Protocol

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Bound, Constraint
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space, space_for
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import (
    ELAPSED,
    Input,
    Param,
    finite_number,
    merge_by_name,
    params_in,
    symbols_of,
)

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
MEASURES, REGRESSES, COVARIES, MEAN = "=~", "~", "~~", "~ 1"
THRESHOLD, SCALE = "|", "~*~"  # of an ordered variable; they stand in no matrix


def path_text(left: str, operator: str, right: str) -> str:
    return f"{left} {MEAN}" if operator == MEAN else f"{left} {operator} {right}"


class Path(NamedTuple):
    """An entry of the matrices, a threshold or a scale factor. `target` and `source` are positions
    in `Form.variables`."""

    text: str
    operator: str
    target: int
    source: int
    value: sp.Expr
    label: str = ""


@attrs.frozen(eq=False, slots=False)
class Form:
    """η = B η + Γ x + ζ and y = Λ η + τ x + ε. The fields are all that defines an SEM."""

    matrices: Mapping[str, Sparse]  # one for each name in AXES
    observed: tuple[str, ...]
    exogenous: tuple[str, ...]
    latent: tuple[str, ...]
    params: tuple[Param, ...]
    constraints: tuple[Constraint, ...] = ()
    written: tuple[Path, ...] = ()  # the paths of a model in text, those fixed at zero too

    def labels(self, name: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of a matrix's rows and columns."""
        rows, columns = AXES[name]
        return getattr(self, rows), getattr(self, columns)

    @property
    def equations(self) -> tuple[str, ...]:
        return self.latent + self.observed

    @property
    def variables(self) -> tuple[str, ...]:
        return self.equations + self.exogenous

    @cached_property
    def factors(self) -> list[int]:
        """The latent variables, but for those that only stand in for an observed predictor."""
        return [i for i, x in enumerate(self.latent) if not (self.written and x in self.observed)]

    @cached_property
    def thresholds(self) -> dict[int, list[sp.Expr]]:
        """The thresholds of each ordered variable, by its position in `observed`."""
        names = [self.variables[x.target] for x in self.written if x.operator == SCALE]
        by_name: dict[str, list[Path]] = {name: [] for name in names}
        for path in (x for x in self.written if x.operator == THRESHOLD):
            by_name[self.variables[path.target]].append(path)
        return {
            i: [x.value for x in sorted(by_name[name], key=lambda x: (len(x.text), x.text))]
            for i, name in enumerate(self.observed)
            if name in by_name
        }

    @cached_property
    def scaled(self) -> list[int]:
        """The equations of the ordered variables, whose scale factors give their variances."""
        return [self.equations.index(self.observed[i]) for i in self.thresholds]

    @property
    def stated(self) -> list[Path]:
        """The written paths, without the variances that scale factors give."""
        left_over = {(COVARIES, i, i) for i in self.scaled}
        return [path for path in self.written if path[1:4] not in left_over]

    @cached_property
    def stated_errors(self) -> Sparse:
        """Ω without the ordered variables, whose errors' variances are whatever is left over."""
        if not (scaled := set(self.scaled)):
            return self.errors
        return {at: x for at, x in self.errors.items() if scaled.isdisjoint(at)}

    def path(self, operator: str, target: int, source: int, value: sp.Expr) -> Path:
        left, right = self.variables[target], self.variables[source]
        if operator == REGRESSES and right == INTERCEPT and source >= len(self.equations):
            operator = MEAN
        ends = (right, left) if operator == MEASURES else (left, right)
        return Path(path_text(ends[0], operator, ends[1]), operator, target, source, value)

    @cached_property
    def listed(self) -> tuple[Path, ...]:
        """The paths as they were written, or else the entries that are not zero."""
        if self.written:
            return self.written
        m, n = len(self.latent), len(self.equations)
        loadings = sorted(self.matrices["Lambda"].items(), key=lambda x: x[0][::-1])
        entries = [(MEASURES, m + i, j, x) for (i, j), x in loadings]
        entries += [(REGRESSES, i, j, x) for (i, j), x in sorted(self.matrices["B"].items())]
        entries += [(COVARIES, i, j, x) for (i, j), x in sorted(self.errors.items()) if i <= j]
        entries += [(REGRESSES, i, n + j, x) for (i, j), x in sorted(self.effects.items())]
        return tuple(self.path(*entry) for entry in entries)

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
        if self.written:  # a text has none
            return ()
        inputs = [s for s in symbols_of_matrices(self.matrices.values()) if isinstance(s, Input)]
        if ELAPSED in inputs:
            raise ModelError(
                "An SEM's rows are not in time, so it has no `elapsed`. Give the time between two "
                "waves as a column, and use it as an `Input`."
            )
        return tuple(sorted(inputs, key=lambda s: s.name))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of a sample: x, y, and the inputs."""
        return (*self.exogenous, *self.observed, *(s.name for s in self.inputs))

    @cached_property
    def space(self) -> Space:
        return space_for(self.params, {"zeta_cov or eps_cov": self.stated_errors}, self.constraints)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return Form, attrs.astuple(self, recurse=False)


@attrs.frozen
class Coding:
    """What the data tell of the variables of a model in text."""

    levels: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)  # of categorical predictors
    categories: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)  # of ordered variables
    has_means: bool = True
    awaits_categories: bool = False  # whether those are placeholders until data name them

    @property
    def dummies(self) -> dict[str, tuple[str, int]]:
        """The predictor, and the position among its levels, that each dummy's name stands for."""
        levels = ((name, *x) for name, levels in self.levels.items() for x in enumerate(levels))
        return {f"{name}[{level}]": (name, k) for name, k, level in levels}


class Variables(NamedTuple):
    """The variables of a text. An exogenous one is observed, and stands only after `~`."""

    factors: tuple[str, ...]
    observed: tuple[str, ...]
    exogenous: tuple[str, ...]


class ModelText(Protocol):
    """The text and options of an SEM, which give its specification for any data."""

    text: str
    group: str | None
    equal: tuple[str, ...]
    defaults: str
    ordered: tuple[str, ...]
    cluster: str | None
    as_in_format_2: bool  # whether it is read as it was when files were saved in that format
    variables: Variables

    def specification(
        self, groups: tuple[str, ...] | None, coding: Coding | None = None
    ) -> "Specification": ...

    def place_of(self, variable: str) -> str: ...


@attrs.frozen(eq=False, slots=False)
class Specification:
    """An SEM as a form for each group. All have the same variables, and may share parameters."""

    forms: tuple[Form, ...]
    groups: tuple[str, ...] = ("",)
    defined: Mapping[str, sp.Expr] = attrs.field(factory=dict)  # in a `Param` for each label
    inequalities: tuple[Bound, ...] = ()  # each is named by its place in the text
    script: ModelText | None = None  # None for a model that was given by matrices
    awaits_groups: bool = False  # whether `groups` are placeholders until data name them
    coding: Coding = Coding()

    def given(self, groups: tuple[str, ...] | None, coding: Coding) -> "Specification":
        """The specification for data with these groups, or with groups as yet unknown."""
        known = None if self.awaits_groups else self.groups
        if self.script is None or (coding == self.coding and groups in (None, known)):
            return self
        return self.script.specification(groups or known, coding)

    @property
    def margins(self) -> list[sp.Expr]:
        """The amount by which each inequality holds, which is negative if it is broken."""
        return [x.values[0] for x in self.inequalities]

    @cached_property
    def space(self) -> Space:
        if len(self.forms) == 1 and not self.inequalities:
            return self.forms[0].space
        params = dict.fromkeys(param for form in self.forms for param in form.params)
        pairs = zip(self.groups, self.forms, strict=True)
        errors = {f"group {label!r}": form.stated_errors for label, form in pairs}
        return space_for(list(params), errors, self.inequalities)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        if self.script is not None:
            groups = None if self.awaits_groups else self.groups
            return self.script.specification, (groups, self.coding)
        return Specification, (self.forms,)


def symbols_of_matrices(matrices: Iterable[Sparse]) -> set[sp.Symbol]:
    return symbols_of({x for m in matrices for x in m.values()})


def total_effects(B: Sparse, m: int) -> Sparse:
    """(I − B)⁻¹, one strongly connected group of rows at a time, causes first."""
    total: Sparse = {}
    for group in sparse.strong_groups(range(m), B):
        outside = {(i, j): x for (i, j), x in B.items() if i in group and j not in group}
        rows = sparse.product(outside, total) | {(i, i): sp.S.One for i in group}
        # Expanding keeps the expressions of a long chain from doubling at each link.
        rows = sparse.mapped(rows, _multiplied_out)
        if loop := sparse.submatrix(B, group, group):
            inner = sp.eye(len(group)) - sparse.dense(loop, len(group), len(group))
            inverse = (inner.adjugate() / inner.det(method="berkowitz")).todok()
            rows = sparse.product({(group[i], group[j]): x for (i, j), x in inverse.items()}, rows)
        total |= rows
    return total


def _multiplied_out(value: sp.Expr) -> sp.Expr:
    if value.is_Atom:
        return value
    return sp.Add(*(sp.expand_mul(term, deep=False) for term in sp.Add.make_args(value)))


class ImpliedCov(sp.ImmutableDenseMatrix):
    """A sympy matrix that, called with values by name, gives its numbers as an array."""

    def __call__(self, params: Mapping[str, float] | None = None) -> np.ndarray | sp.MatrixBase:
        if params is None:
            return self
        symbols = sorted(self.free_symbols, key=str)
        given = {str(name): value for name, value in params.items()}
        if absent := [s.name for s in symbols if s.name not in given]:
            raise ModelError(f"`params` has no value for {listing(absent)}.")
        theta = np.array([finite_number(given[s.name], repr(s.name)) for s in symbols])
        if not np.isfinite(values := Function(list(self), symbols)(theta)).all():
            raise ModelError("Var(y) is not finite at these values: I − B may be singular.")
        return values.reshape(self.shape)


def implied_cov(form: Form) -> ImpliedCov:
    """Var(y) = W Ω W′."""
    W, p = _reduced_form(form), len(form.observed)
    cov = sparse.product(sparse.product(W, form.errors), sparse.transpose(W))
    return ImpliedCov(p, p, lambda i, j: cov.get((min(i, j), max(i, j)), 0))


def implied_mean(form: Form) -> sp.ImmutableMatrix:
    """E[y | x] = W (Γ x, τ x)."""
    columns = [sp.S.One if name == INTERCEPT else Input(name) for name in form.exogenous]
    slopes = sparse.product(_reduced_form(form), form.effects)
    mean = sparse.product(slopes, {(k, 0): x for k, x in enumerate(columns)})
    return sparse.dense(mean, len(form.observed), 1)


def _reduced_form(form: Form) -> Sparse:
    """W = [Λ (I − B)⁻¹, I], the effect on y of what is added to each equation."""
    m, p = len(form.latent), len(form.observed)
    W = sparse.product(form.matrices["Lambda"], total_effects(form.matrices["B"], m))
    return W | {(i, m + i): sp.S.One for i in range(p)}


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
