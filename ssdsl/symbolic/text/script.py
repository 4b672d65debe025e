"""`Script`: a model's text and options, and the forms that it gives for some data."""

import math
from collections.abc import Iterable, Mapping

import sympy as sp

from ssdsl.errors import ModelError, hint, require_choice, warn
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.sem import (
    COVARIES,
    MEAN,
    MEASURES,
    REGRESSES,
    SCALE,
    THRESHOLD,
    Coding,
    Specification,
)
from ssdsl.symbolic.symbols import Param, params_in
from ssdsl.symbolic.text.arithmetic import substituted
from ssdsl.symbolic.text.defaults import DEFAULTS, completed
from ssdsl.symbolic.text.elements import Element, elements_of, ends_of, require_path_limit
from ssdsl.symbolic.text.forms import form_of_paths
from ssdsl.symbolic.text.relations import Relation, SolvedLabels, read_relations
from ssdsl.symbolic.text.syntax import PATHS, statements_of

_EQUAL = (
    "loadings",
    "intercepts",
    "means",
    "thresholds",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)
_KINDS = {MEASURES: "loadings", REGRESSES: "regressions", THRESHOLD: "thresholds", SCALE: "scales"}
# With ordered variables either implies the other, as the freed factor means need both.
_LOCATIONS = {"intercepts", "thresholds"}


class Script:
    """An SEM's text and options, parsed and checked as far as they can be without data.

    `as_in_format_2` keeps the readings of the release that saved that format: NA among labels
    frees a path, a start leaves a marker at 1, `equal` passes over a fixed path, and every column
    is read as numbers.
    """

    def __init__(
        self,
        text: object,
        group: object = None,
        equal: object = (),
        defaults: str = "sem",
        ordered: object = (),
        cluster: object = None,
        as_in_format_2: bool = False,
    ) -> None:
        if not isinstance(text, str):
            raise ModelError(f"The model text must be a string, not {type(text).__name__}.")
        self.text, self.defaults, self.as_in_format_2 = text, defaults, as_in_format_2
        self.group, self.cluster = _column(group, "group"), _column(cluster, "cluster")
        self.equal, self.ordered = _names(equal, "equal"), _names(ordered, "ordered")
        require_choice("value of `defaults`", defaults, DEFAULTS)
        for kind in self.equal:
            require_choice("kind of path in `equal`", kind, _EQUAL)
        if self.equal and group is None:
            raise ModelError("`equal` ties paths across groups, so it needs `group`.")
        statements = statements_of(text)
        self._relations = [x for x in statements if x.operator.kind not in PATHS]
        self._stated, self.variables, self._tokens = elements_of(
            [x for x in statements if x.operator.kind in PATHS]
        )
        for name, role in ((self.group, "groups"), (self.cluster, "clusters")):
            if name in self._tokens:
                raise self._tokens[name].error(f"The column of {role} cannot be a variable.")
        for name in (name for name in self.ordered if name in self.variables.factors):
            raise self._tokens[name].error("A factor cannot be `ordered`.")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        options = self.defaults, self.ordered, self.cluster, self.as_in_format_2
        return Script, (self.text, self.group, self.equal, *options)

    def place_of(self, variable: str) -> str:
        """The line and column at which the text first names a variable."""
        return self._tokens[variable].place

    @property
    def _numbered_groups(self) -> tuple[str, ...]:
        """Labels for as many groups as the modifiers imply, until data tell the real ones."""
        count = max((len(x) for e in self._stated for x in e.modifiers.values()), default=1)
        return tuple(str(k + 1) for k in range(count)) if self.group and count > 1 else ("",)

    @property
    def _numbered_categories(self) -> Coding:
        """As many categories as the stated thresholds imply, until data tell the real ones."""
        counts = dict.fromkeys([*self.ordered, *ends_of(self._stated, SCALE, 0)], 0)
        for name, _, threshold in (x.key for x in self._stated if x.key[1] == THRESHOLD):
            counts[name] = max(counts.get(name, 0), int(threshold[1:]) + 1)
        ordered = (name for name in self.variables.observed if name in counts)
        categories = {name: tuple(map(str, range(counts[name]))) for name in ordered}
        return Coding(categories=categories, awaits_categories=bool(counts))

    def specification(
        self, groups: tuple[str, ...] | None, coding: Coding | None = None
    ) -> Specification:
        awaits_groups = groups is None and self.group is not None
        groups, coding = groups or self._numbered_groups, coding or self._numbered_categories
        elements = completed(self._stated, self.variables, self._tokens, self.defaults, coding)
        require_path_limit(len(groups) * len(elements))
        equal = set(self.equal)
        if coding.categories and equal & _LOCATIONS:
            equal |= _LOCATIONS
        paths = [self._path(x, k, groups, equal) for k in range(len(groups)) for x in elements]
        _join_by_path(paths)
        labels = dict.fromkeys(path.name for path in paths if path.is_labelled)
        defined, relations = read_relations(self._relations, labels)
        values, inequalities = _values(paths, relations)
        size, (factors, observed, _) = len(elements), self.variables
        predictors = dict.fromkeys(ends_of(elements, REGRESSES, 2))
        exogenous = tuple(name for name in predictors if name not in factors + observed)
        entries = [(*path.element.key, values[path.name], path.name) for path in paths]
        forms = tuple(
            form_of_paths(entries[at : at + size], factors, observed, exogenous)
            for at in range(0, len(entries), size)
        )
        return Specification(forms, groups, defined, inequalities, self, awaits_groups, coding)

    def _path(
        self, element: Element, at: int, groups: tuple[str, ...], equal: set[str]
    ) -> "_GroupPath":
        path, kind = _GroupPath(element, at, groups), self._kind(element) if equal else ""
        default = None if at and self._is_freed(kind, equal) else element.default
        path.value = self._value(path.settings, default) if path.settings else default
        is_passed_over = path.is_labelled or (self.as_in_format_2 and path.value is not None)
        if kind in equal and not is_passed_over:
            path.name = element.text
        return path

    def _value(self, settings: Mapping[str, sp.Expr], default: sp.Expr | None) -> sp.Expr | None:
        """The value at which its modifiers fix a path, or None if it is free."""
        if "value" in settings:
            return settings["value"]
        if self.as_in_format_2:
            return settings.get("mixed", default)
        if settings.get("mixed") is not None:
            return settings["mixed"]
        is_moved = default is not None and settings.get("start") is not None
        return settings["start"] if is_moved else default  # a marker stays fixed, at its start

    def _kind(self, element: Element) -> str:
        """The kind of a path, as `equal` names it."""
        left, operator, right = element.key
        is_latent = left in self.variables.factors or right in self.variables.factors
        if operator == MEAN:
            return "means" if is_latent else "intercepts"
        if operator != COVARIES:
            return _KINDS[operator]
        if left == right:
            return "lv.variances" if is_latent else "residuals"
        return "lv.covariances" if is_latent else "residual.covariances"

    def _is_freed(self, kind: str, equal: set[str]) -> bool:
        """Whether equal intercepts or thresholds free such paths in the groups after the first."""
        if kind == "means":
            return kind not in equal and bool(equal & _LOCATIONS)
        return kind == "scales" and "thresholds" in equal and self.defaults != "lavaan"


def _column(given: object, option: str) -> str | None:
    if not isinstance(given, str | None):
        raise ModelError(f"`{option}` must be the name of a column, not {given!r:.60}.")
    return given


def _names(given: object, option: str) -> tuple[str, ...]:
    if not isinstance(given, Iterable | None):
        raise ModelError(f"`{option}` must be a list of names, not {given!r:.60}.")
    names = (given,) if isinstance(given, str) else () if given is None else given
    return tuple(dict.fromkeys(map(str, names)))


class _GroupPath:
    """A path in one group. Paths with the same `name` have the same value; None is a free one."""

    def __init__(self, element: Element, at: int, groups: tuple[str, ...]) -> None:
        self.element, self.at, self.value = element, at, element.default
        self.settings: dict[str, sp.Expr] = {"lower": sp.S.Zero} if element.key[1] == SCALE else {}
        for kind, settings in element.modifiers.items():
            if len(settings) not in (1, len(groups)):
                have = f"there are {len(groups)} groups" if groups[1:] else "there is one group"
                raise element.token.error(f"The modifier has {len(settings)} values, but {have}.")
            self.settings[kind] = settings[at % len(settings)]
        full_name = element.text if len(groups) == 1 else f"{element.text}[{groups[at]}]"
        self.is_labelled = bool(self.settings.get("label"))
        self.name: str = self.settings.get("label") or full_name


def _join_by_path(paths: list[_GroupPath]) -> None:
    """A label that spells a path, as in equal("f=~x2"), stands for that path in the first group."""
    spelt = [x for x in paths if x.is_labelled and ("~" in x.name or "|t" in x.name)]
    names = {"".join(x.element.text.split()): x.name for x in paths if spelt and x.at == 0}
    for path in spelt:
        if (spelling := "".join(path.name.split())) not in names:
            raise path.element.token.error(
                f"There is no path {spelling!r}. {hint(spelling, names)}"
            )
        path.name = names[spelling]


def _values(
    paths: list[_GroupPath], relations: list[Relation]
) -> tuple[dict[str, sp.Expr], tuple[Bound, ...]]:
    """The value of each name in the free parameters, and the inequalities that are no bounds."""
    values = _fixed(paths)
    starts = {x.name: x for x in reversed(paths) if x.settings.get("start") is not None}
    fixed = {Param(x.name): values[x.name] for x in paths if x.is_labelled and x.name in values}
    free = [path for path in paths if path.name not in values]
    for path in free:
        values[path.name] = param = Param(path.name)
        if (lower := path.settings.get("lower")) is not None:
            relations.append(Relation(param, lower, False, path.element.token))
        if (upper := path.settings.get("upper")) is not None:
            relations.append(Relation(upper, param, False, path.element.token))
    if not (relations or starts):
        return values, ()
    variances = {values[x.name] for x in free if _is_variance(x)}
    guesses = {name: float(path.settings["start"]) for name, path in starts.items()}
    solution = SolvedLabels(relations, fixed, variances, guesses)
    values = {name: solution.known.get(value, value) for name, value in values.items()}
    params = {param for value in values.values() for param in params_in(value)}
    final = {x: _declared(x, starts.get(x.name), solution.bounds) for x in params}
    where = paths[0].element.token
    inequalities = (
        Bound((substituted(x.left - x.right, final, where),), x.token.place, 0, math.inf)
        for x in solution.inequalities
    )
    return {name: substituted(x, final, where) for name, x in values.items()}, tuple(inequalities)


def _fixed(paths: list[_GroupPath]) -> dict[str, sp.Expr]:
    """A fixed path fixes all that share its label, or that `equal` ties to it."""
    values: dict[str, sp.Expr] = {}
    for path in paths:
        if path.value is not None and values.setdefault(path.name, path.value) != path.value:
            if path.is_labelled:
                raise path.element.token.error(f"The label {path.name!r} is fixed at two values.")
            warn(f"{path.name!r} is fixed at two values, but `equal` ties it, so the first holds.")
    for path in (path for path in paths if path.name in values):
        if _is_variance(path) and float(values[path.name]) < 0:
            raise path.element.token.error("A variance cannot be negative.")
        if path.element.key[1] == SCALE and float(values[path.name]) <= 0:
            raise path.element.token.error("A scale factor must be positive.")
    return values


def _is_variance(path: _GroupPath) -> bool:
    left, operator, right = path.element.key
    return operator == COVARIES and left == right


def _declared(
    param: Param, path: _GroupPath | None, bounds: Mapping[sp.Expr, tuple[float, float]]
) -> Param:
    lower, upper = bounds.get(param, (-math.inf, math.inf))
    start = None if path is None else float(path.settings["start"])
    if path is not None and start is not None and not lower <= start <= upper:
        raise path.element.token.error(f"The start, {start:g}, lies outside the bounds.")
    return Param(param.name, start, lower, upper)
