"""Score tests for the paths that an SEM leaves out (Sörbom 1989), by the expected information."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.sem.compiled import MOST_VARIABLES, new_normal, score
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.numeric import ParameterTerms
from ssdsl.optimize.boundary import Directions
from ssdsl.optimize.objective import new_evaluator
from ssdsl.symbolic.sem import (
    COVARIES,
    INTERCEPT,
    MEASURES,
    REGRESSES,
    SCALE,
    THRESHOLD,
    Form,
    Path,
)

_AT_ONCE = 200  # paths; only the diagonal of their information is needed
_REDUNDANT = 1e-8  # the share of a path's information that the free parameters leave to it


# For a group's number and parameters, the gradient and information of these and of absent paths.
Scorer = Callable[[int, np.ndarray, list[Path]], tuple[np.ndarray, np.ndarray]]


def modifications(
    likelihood: SEMLikelihood, theta: np.ndarray, scored: Scorer | None = None
) -> Iterator[tuple[str, str, float, float]]:
    """The text, group, statistic and expected change of each path that would be identified. The
    scores are the likelihood's, unless `scored` gives others."""
    if likelihood.form.inputs or len(likelihood.form.equations) > MOST_VARIABLES:
        raise NotApplicable(
            f"Modification indices need an SEM without `Input`s, of at most {MOST_VARIABLES} "
            "variables."
        )
    scored = scored or partial(_scored, likelihood)
    total, gradient = np.zeros((len(theta),) * 2), np.zeros(len(theta))
    for group, at in enumerate(likelihood.positions):
        scores, information = scored(group, theta[at], [])
        total[np.ix_(at, at)] += information
        gradient[at] += scores
    # An estimate on a boundary stays on it, and moves freely along it.
    moves = Directions.at(likelihood.starts({}), theta).slopes(np.eye(len(theta)))
    root = moves @ linalg.root(moves.T @ total @ moves, inverse=True)
    for group, at in enumerate(likelihood.positions):
        absent, k = _absent(likelihood.parts[group].form), len(at)
        label = likelihood.specification.groups[group]
        for paths in (absent[i : i + _AT_ONCE] for i in range(0, len(absent), _AT_ONCE)):
            scores, information = scored(group, theta[at], paths)
            shared, whole = information[k:, :k] @ root[at], information.diagonal()[k:]
            left = whole - (shared**2).sum(axis=1)
            scores = scores[k:] - shared @ (root.T @ gradient)
            for i in np.flatnonzero(left > _REDUNDANT * whole):
                yield paths[i].text, label, scores[i] ** 2 / left[i], scores[i] / left[i]


def terms_of(paths: list[Path]) -> ParameterTerms:
    return ParameterTerms.one_each([(x.target, x.source, x.operator == COVARIES) for x in paths])


def _scored(
    likelihood: SEMLikelihood, number: int, theta: np.ndarray, paths: list[Path]
) -> tuple[np.ndarray, np.ndarray]:
    group, k = likelihood.parts[number], len(theta)
    numeric, size = group.numeric, k + len(paths)
    free, absent = numeric.terms, terms_of(paths)
    terms = ParameterTerms(*np.hstack([free, absent._replace(params=k + absent.params)]))
    normal, evaluator = new_normal([group], [terms]), new_evaluator(size)
    normal.values[:], evaluator.informed = numeric.plain(theta), True
    normal.slopes[: len(free.places)] = numeric.plain.jacobian(theta)[free.places, free.params]
    score(normal, evaluator)
    if not np.isfinite(evaluator.value):
        raise NotApplicable("Var(y) is singular, so there are no modification indices.")
    return evaluator.gradient.copy(), evaluator.information[:, :size].copy()


def _absent(form: Form) -> list[Path]:
    """The absent paths that lavaan tests: loadings, covariances among factors and among observed
    variables, paths among the variables of regressions, intercepts, and paths fixed at zero."""
    m, n, factors = len(form.latent), len(form.equations), form.factors
    stand_ins = {form.latent[i]: i for i in range(m) if i not in factors}
    observed = [stand_ins.get(name, m + i) for i, name in enumerate(form.observed)]
    ones = [n + j for j, name in enumerate(form.exogenous) if name == INTERCEPT]
    entries = [x for x in form.listed if x.operator not in (THRESHOLD, SCALE)]
    regressions = (x for x in entries if x.operator == REGRESSES)
    structural = sorted({end for x in regressions for end in (x.target, x.source)})
    candidates = [(x.operator, x.target, x.source) for x in entries]
    candidates += [(MEASURES, i, j) for j in factors for i in observed if i not in structural]
    for ends in (observed, factors):
        candidates += [
            (COVARIES, *pair) for pair in itertools.combinations_with_replacement(ends, 2)
        ]
    candidates += [(REGRESSES, i, j) for i, j in itertools.permutations(structural, 2) if i < n]
    candidates += [(REGRESSES, i, j) for i in observed + factors for j in ones]
    paths = {_place(*x): form.path(*x, sp.S.Zero) for x in reversed(candidates)}
    taken = {_place(x.operator, x.target, x.source) for x in entries if x.value != 0}
    return [paths[place] for place in reversed(paths) if place not in taken]


def _place(operator: str, target: int, source: int) -> tuple[bool, int, int]:
    if operator == COVARIES:
        return True, min(target, source), max(target, source)
    return False, target, source
