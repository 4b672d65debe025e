"""Random rows from an SEM, in a frame that the SEM can be fitted to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssdsl import linalg
from ssdsl.errors import ModelError
from ssdsl.likelihoods.sem.numeric import Entries, Numeric
from ssdsl.likelihoods.sem.sample import Sample, rows_alike, split
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import INTERCEPT, Specification


def simulated(
    specification: Specification,
    numerics: Sequence[Numeric],
    sample: Sample,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """New rows with the sample's given columns and gaps, and their factors."""
    form, columns = specification.forms[0], np.nan_to_num(sample.values)
    y, latent = (np.empty((len(columns), len(x))) for x in (form.observed, form.latent))
    for label, rows in zip(sample.labels, sample.members(), strict=True):
        numeric = numerics[specification.groups.index(label)]
        group_theta = theta[specification.space.positions(numeric.form.params) or []]
        y[rows], latent[rows] = _draw(numeric, columns[rows], group_theta, rng)
    y[np.isnan(split(form, sample.values)[1])] = np.nan
    drawn: dict[str, object] = dict(zip(form.observed, y.T, strict=True))
    for name, labels in specification.coding.categories.items():
        codes = np.nan_to_num(y[:, form.observed.index(name)], nan=-1).astype(int)
        drawn[name] = _categorical(codes, labels).as_ordered()
    frame = pd.DataFrame(drawn | _given_columns(specification, sample) | drawn, sample.index)
    return frame, pd.DataFrame(latent, sample.index, list(form.latent)).iloc[:, form.factors]


def _categorical(codes: np.ndarray, labels: tuple[str, ...]) -> pd.Categorical:
    are_whole = all(x.isdecimal() and str(int(x)) == x for x in labels)
    return pd.Categorical.from_codes(codes, [*map(int, labels)] if are_whole else labels)


def _given_columns(specification: Specification, sample: Sample) -> dict[str, object]:
    form, script, coding = specification.forms[0], specification.script, specification.coding
    columns, dummies = dict(zip(form.columns, sample.values.T, strict=True)), coding.dummies
    given: dict[str, object] = {k: x for k, x in columns.items() if k not in (INTERCEPT, *dummies)}
    for name, levels in coding.levels.items():
        # A row without any of the model's dummies has the first level that has none.
        has_level = [columns.get(f"{name}[{x}]", np.full(len(sample.index), 0.5)) for x in levels]
        given[name] = _categorical(np.argmax(has_level, axis=0), levels)
    if script is not None and script.group is not None:
        given[script.group] = np.array(sample.labels)[sample.groups]
    if script is not None and script.cluster is not None and sample.clusters is not None:
        given[script.cluster] = sample.clusters
    return given


def _draw(
    numeric: Numeric, columns: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """y and η for each row of a sample's columns. An ordered y is its category's position."""
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import splu

    x, _, inputs = split(numeric.form, columns)
    m, n = numeric.m, numeric.n_equations
    drawn = rng.standard_normal((len(x), n)).T

    def matrix(entries: Entries, values: np.ndarray, width: int) -> csc_array:
        return csc_array((values[entries.places], entries[:2]), shape=(n, width))

    for rows in rows_alike(inputs):
        values, terms = numeric.values(theta, inputs[rows[:1]])[0], drawn[:, rows]
        for members, places in numeric.error_blocks:
            terms[members] = linalg.root(values[places]) @ terms[members]
        terms += matrix(numeric.effects, values, x.shape[1]) @ x[rows].T
        if m:
            paths = matrix(numeric.paths, values, m)
            # The natural order keeps the solution of a recursive model a plain recursion.
            terms[:m] = splu(csc_array(identity(m) - paths[:m]), "NATURAL", 1e-8).solve(terms[:m])
            terms[m:] += paths[m:] @ terms[:m]
        drawn[:, rows] = terms
    if not np.isfinite(drawn).all():
        raise ModelError("The simulation overflows at these parameters.")
    for i, cuts in numeric.form.thresholds.items():
        thresholds = Function(cuts, numeric.form.params)(theta)
        if (np.diff(thresholds) <= 0).any():
            raise ModelError(f"The thresholds of {numeric.form.observed[i]!r} must rise.")
        drawn[m + i] = np.searchsorted(thresholds, drawn[m + i])
    return drawn[m:].T, drawn[:m].T
