"""The likelihood of an SEM: the sum of those of its groups, of which there is usually one."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from ssdsl.errors import DataError, Infeasible, NotApplicable
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.sem.compiled import CompiledSEM
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import Sample, split
from ssdsl.likelihoods.sem.starts import PooledStarts
from ssdsl.optimize.constants import FLAT, NO_INFORMATION, SHARP
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.preparation import feasible
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import MEASURES, Form, Path, Specification
from ssdsl.symbolic.symbols import params_in


class GroupSum(Objective):
    """The sum of the groups' likelihoods, under the inequality constraints."""

    may_be_unbounded = True

    def __init__(self, specification: Specification, parts: Sequence[GroupLikelihood]) -> None:
        self.specification, self.space, self.parts = specification, specification.space, parts
        self.positions = [np.array(self.space.positions(x.space.params), int) for x in parts]
        self.nobs = sum(x.nobs for x in parts)
        self._margins = Function(specification.margins, self.space.params)

    def each(self, theta: np.ndarray) -> Iterator[tuple[GroupLikelihood, np.ndarray]]:
        """The parts, each with its own parameters."""
        return zip(self.parts, (theta[at] for at in self.positions), strict=True)

    def require_inequalities(self, theta: np.ndarray) -> None:
        inequalities = self.specification.inequalities
        if inequalities and not (holds := self._margins(theta) >= 0).all():
            place = inequalities[holds.argmin()].name
            raise Infeasible(f"The inequality at {place} does not hold.")

    def value(self, theta: np.ndarray) -> float:
        self.require_inequalities(theta)
        return sum(part.value(part_theta) for part, part_theta in self.each(theta))

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        self.require_inequalities(theta)
        value, gradient = 0.0, np.zeros(len(theta))
        for part, at in zip(self.parts, self.positions, strict=True):
            term = part.evaluate(theta[at])
            value += term.value
            gradient[at] += term.gradient
        return Evaluation(value, gradient)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return sum(part.cost for part in self.parts)

    def why_unbounded(self, names: list[str]) -> str:
        return self.parts[0].why_unbounded(names)


class SEMLikelihood(GroupSum, Likelihood):
    """The likelihood of one SEM on one sample, as a function of the parameters."""

    advice = "Fix or tie some; each latent variable needs a fixed loading or a fixed variance."

    def __init__(
        self, specification: Specification, numerics: Sequence[Numeric], sample: Sample
    ) -> None:
        self.sample, self.members = sample, sample.members()
        parts = []
        for k, (numeric, rows) in enumerate(zip(numerics, self.members, strict=True)):
            values = sample.values[rows]
            clusters = None if sample.clusters is None else sample.clusters[rows]
            weight = sample.stands_for[k] / len(values) if sample.stands_for else 1.0
            parts.append(GroupLikelihood(numeric, values, clusters, weight))
        super().__init__(specification, parts)
        self.form, self.n_rows = self.parts[0].form, sum(x.n_rows for x in self.parts)
        for label, part in zip(specification.groups, parts, strict=True):
            if sample.clusters is not None and part.n_clusters < 2:
                rows_of = f"The rows of the group {label!r}" if parts[1:] else "The rows"
                raise DataError(f"Too few clusters. {rows_of} all lie in one, and errors need two.")

    def on(self, sample: Sample) -> Self:
        """The likelihood of the same model on another sample of the same groups and coding."""
        return type(self)(self.specification, [part.numeric for part in self.parts], sample)

    def require_continuous(self) -> None:
        if self.form.thresholds:
            raise NotApplicable(
                "An SEM with ordered indicators has no likelihood here. It is fitted to their "
                "thresholds and correlations, by method='als', and tested by `indices`."
            )

    def density(self, theta: np.ndarray) -> float:
        """The log-likelihood, whatever the rank of Var(y) at these parameters."""
        self.require_continuous()
        return super().value(theta)

    @cached_property
    def _of_one_rank(self) -> Objective:
        """What a search maximises: the likelihood where Var(y) has the rank that it has at typical
        parameters, since densities in different dimensions do not compare."""
        self.require_continuous()
        ranks, any_rank = [x.nobs for x in self.parts], GroupSum(self.specification, self.parts)
        if not self.space.params:
            return any_rank
        if self._quick is None:
            try:
                theta = feasible(any_rank, self._starts.suggested({})).theta
            except Infeasible:
                return any_rank
            ranks = [part.rank(part_theta) for part, part_theta in self.each(theta)]
        return GroupSum(self.specification, [*map(GroupLikelihood.of_rank, self.parts, ranks)])

    def value(self, theta: np.ndarray) -> float:
        return self._of_one_rank.value(theta)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        return self._of_one_rank.evaluate(theta, informed)

    @cached_property
    def _quick(self) -> Objective | None:
        if self.form.thresholds or self.nobs < len(self.space.params):
            return None
        if not all(map(CompiledSEM.serves, self.parts)):
            return None
        if not (quick := CompiledSEM(self.specification, self.parts, self._starts)).is_possible:
            return None
        with contextlib.suppress(Infeasible):  # raised everywhere if Var(y) is singular
            quick.starts({})
            return quick
        return None

    def approximations(self) -> Iterator[Objective]:
        return iter([self._quick] if self._quick else [])

    @cached_property
    def _starts(self) -> PooledStarts:
        return PooledStarts(self.space, self.parts, self.positions)

    def starts(self, given: Given) -> Starts:
        if self.form.thresholds:
            return self._starts.suggested(given)
        if self.nobs < len(self.space.params):
            raise DataError(
                f"Too few observations: {self.nobs}, for {len(self.space.params)} parameters."
            )
        return self._starts.improved(self._quick or self, given)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The log-likelihood by cluster or row or, with no more rows than parameters, by cell."""
        self.require_continuous()
        self.sample.require_rows("robust errors")
        if self.sample.clusters is not None:
            return np.concatenate([x.by_cluster(x.by_row(at)) for x, at in self.each(theta)])
        by = GroupLikelihood.by_row if self.n_rows > len(theta) else GroupLikelihood.by_cell
        return np.concatenate([by(part, part_theta) for part, part_theta in self.each(theta)])

    def observed(self) -> dict[str, np.ndarray]:
        y = split(self.form, self.sample.values)[1]
        return dict(zip(self.form.observed, y.T, strict=True))

    def latent(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of η given each row."""
        self.sample.require_rows("scores")
        if self.form.thresholds:
            raise NotApplicable(
                "There are no scores with ordered indicators: given their categories the factors "
                "are not normal, and the fit estimates only pairs of columns."
            )
        mean, var = np.empty((2, len(self.sample.values), len(self.form.latent)))
        for rows, (part, part_theta) in zip(self.members, self.each(theta), strict=True):
            mean[rows], var[rows] = part.latent(part_theta)
        return mean, var

    def flat_at(self, estimate: np.ndarray) -> np.ndarray | None:
        """The parameters without expected information, or None if rounding may hide the answer."""
        if self._quick is None or self._quick.error(estimate) > SHARP:
            return None
        if (information := self._quick.evaluate(estimate, True).information) is None:
            return None
        if not (doubtful := curved_inverse(information, FLAT)[1]).any():
            return doubtful
        flat = curved_inverse(information, NO_INFORMATION)[1]
        return flat if flat.any() and not self.is_far_from_zero else None

    @cached_property
    def is_far_from_zero(self) -> bool:  # type: ignore[override]
        columns = (x[x == x] for x in self.sample.values.T)
        return any(x.var() < FLAT * x.mean() ** 2 for x in columns if (x != x[:1]).any())

    def oriented(self, theta: np.ndarray) -> np.ndarray:
        return _oriented(self.specification, theta)

    def described(self, names: list[str]) -> list[str]:
        if not names:
            return names
        paths: dict[str, dict[str, None]] = {name: {} for name in names}
        for path in (path for form in self.specification.forms for path in form.stated):
            for name in (x.name for x in params_in(path.value) if path.text not in x.name):
                paths.get(name, {})[path.text] = None
        return [f"{name} ({', '.join(paths[name])})" if paths[name] else name for name in names]

    def __reduce__(self) -> tuple[Callable[..., "SEMLikelihood"], tuple[object, ...]]:
        return _restored, (self.specification, self.sample)

    def without_memory(self) -> Self:
        return self  # the moments are small, and standard errors need them again


def _restored(specification: Specification, sample: Sample) -> SEMLikelihood:
    return SEMLikelihood(specification, [Numeric(form) for form in specification.forms], sample)


def _oriented(specification: Specification, theta: np.ndarray) -> np.ndarray:
    """Parameters that fit as well as `theta`, with each factor's first loading positive.

    The likelihood leaves open the sign of a factor that has no fixed loading. A factor stays as it
    is where constraints tell it from its mirror image.
    """
    forms = specification.forms
    loadings = [(k, path) for k, form in enumerate(forms) for path in _first_loadings(form)]
    for k, first in (x for x in loadings if not x[1].value.is_Number):
        if Function([first.value], specification.space.params)(theta)[0] < 0:
            theta = _mirrored(specification, theta, {(k, first.source)})
    return theta


def _first_loadings(form: Form) -> Iterable[Path]:
    loadings = [x for x in form.written if x.operator == MEASURES and x.value is not sp.S.Zero]
    return {path.source: path for path in reversed(loadings)}.values()


def _mirrored(
    specification: Specification, theta: np.ndarray, factors: set[tuple[int, int]]
) -> np.ndarray:
    """Changes the signs of these (group, factor) pairs, and of all that share their loadings."""
    space = specification.space
    paths = [(k, path) for k, form in enumerate(specification.forms) for path in form.written]
    loadings = [((k, x.source), {*params_in(x.value)}) for k, x in paths if x.operator == MEASURES]
    shared = set().union(*(params for factor, params in loadings if factor in factors))
    if more := {factor for factor, params in loadings if params & shared} - factors:
        return _mirrored(specification, theta, factors | more)
    turns = [((k, x.target) in factors) != ((k, x.source) in factors) for k, x in paths]
    turned = {x.value for (_, x), turn in zip(paths, turns, strict=True) if turn}
    mirror = np.where([param in turned for param in space.params], -theta, theta)
    values = Function([path.value for _, path in paths], space.params)
    margins = Function(specification.margins, space.params)
    is_valid = (mirror >= space.lower).all() and (mirror <= space.upper).all()
    is_same = np.allclose(values(mirror), np.where(turns, -1, 1) * values(theta), 1e-12, 0)
    return mirror if is_valid and is_same and (margins(mirror) >= 0).all() else theta
