"""An SEM's data: read from a frame, and grouped by their pattern of missing cells."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import Data, DataLike, Table, snapshot
from ssdsl.data.covariance import Covariance
from ssdsl.data.parsing.labels import as_labels
from ssdsl.data.tables.headers import answering_to, between_notes, question_total
from ssdsl.errors import DataError, ModelError, NotApplicable, listing, warn
from ssdsl.likelihoods.sem.coding import coded, coding_of
from ssdsl.symbolic.sem import INTERCEPT, Coding, Form, ModelText, Specification

_BATCH_CELLS = 2_000_000  # of the dense matrices of one batch

SEMData: TypeAlias = DataLike | Covariance | Mapping[str, Covariance]


@attrs.frozen(eq=False)
class Sample:
    """A row for each unit, and a column for each of `Form.columns`. Without means, the column of
    the intercept is zero."""

    values: np.ndarray
    index: pd.Index
    groups: np.ndarray | None = None  # each row's position among the `labels`
    labels: tuple[str, ...] = ("",)
    clusters: np.ndarray | None = None  # a number for each row's cluster
    stands_for: tuple[int, ...] = ()  # the `n` of each `Covariance` whose moments these rows have

    def members(self) -> list[slice | np.ndarray]:
        """The rows of each group."""
        if self.groups is None:
            return [slice(None)]
        return [np.flatnonzero(self.groups == k) for k in range(len(self.labels))]

    def require_rows(self, purpose: str) -> None:
        if self.stands_for:
            raise NotApplicable(f"A `Covariance` has no rows, and they are needed for {purpose}.")

    def take(self, rows: np.ndarray) -> "Sample":
        groups, clusters = (None if x is None else x[rows] for x in (self.groups, self.clusters))
        return Sample(self.values[rows], self.index[rows], groups, self.labels, clusters)

    def resampled(self, rng: np.random.Generator) -> "Sample":
        """As many rows, or whole clusters, as each group has, drawn with replacement."""
        self.require_rows("resampling")
        drawn = []
        for rows in (np.arange(len(self.values))[x] for x in self.members()):
            if self.clusters is None:
                drawn.append(rng.choice(rows, len(rows)))
            else:
                units = rows_alike(self.clusters[rows, None])
                drawn += [rows[units[k]] for k in rng.choice(len(units), len(units))]
        sample = self.take(np.concatenate(drawn))
        if self.clusters is None:
            return sample
        return attrs.evolve(sample, clusters=np.repeat(range(len(drawn)), [*map(len, drawn)]))


@attrs.frozen(eq=False, slots=False)
class Batch:
    """Groups of rows, each of which has one set of inputs and one pattern of missing cells."""

    blocks: Sequence[np.ndarray]  # each group's rows of x and y, with zeros where missing
    seen: np.ndarray  # (groups, observed)
    inputs: np.ndarray  # (groups, inputs)
    counts: np.ndarray
    members: Sequence[np.ndarray]  # each group's rows in the sample

    @cached_property
    def _columns(self) -> np.ndarray:
        columns = np.zeros((len(self.blocks), self.blocks[0].shape[1], max(map(len, self.blocks))))
        for target, block in zip(columns, self.blocks, strict=True):
            target[:, : len(block)] = block.T
        return columns

    @property
    def x(self) -> np.ndarray:
        """(groups, exogenous, rows), padded with zeros."""
        return self._columns[:, : -self.seen.shape[1]]

    @property
    def y(self) -> np.ndarray:
        """(groups, observed, rows), padded with zeros."""
        return self._columns[:, -self.seen.shape[1] :]


def read_sample(
    specification: Specification, frame: SEMData, with_observed: bool = True
) -> tuple[Specification, Sample]:
    """The specification for the coding of the data, and the data that it needs. Groups keep the
    specification's order if they are its groups."""
    if isinstance(frame, Covariance):
        return _read_covariances(specification, {"": frame})
    if isinstance(frame, Mapping) and any(isinstance(x, Covariance) for x in frame.values()):
        given = {str(label): x for label, x in frame.items() if isinstance(x, Covariance)}
        if len(given) < len(frame):
            raise DataError("In a mapping of groups, each needs its own label and a `Covariance`.")
        return _read_covariances(specification, given)
    table = _read_table(specification, frame)
    specification = specification.given(None, coding_of(specification, table, with_observed))
    return specification, _read_rows(specification, table, with_observed)


def _read_table(specification: Specification, frame: DataLike) -> Table:
    form, script = specification.forms[0], specification.script
    names = script.variables.observed + script.variables.exogenous if script else form.columns
    table = answering_to(_without_notes(_table(form, frame)), names)
    if not table.length:
        raise DataError("The data have no rows.")
    question_total(attrs.evolve(table, index=None))
    _warn_of_square(table)
    return table


def _read_columns(specification: Specification, table: Table, with_observed: bool) -> np.ndarray:
    form, script, coding = specification.forms[0], specification.script, specification.coding
    if script is not None:
        _require_columns(script, coding, table, with_observed)
    values = np.zeros((table.length, len(form.columns)), order="F")
    observed = range(len(form.exogenous), len(form.exogenous) + len(form.observed))
    for j, name in enumerate(form.columns):
        if name == INTERCEPT and j not in observed:
            values[:, j] = 1
        elif with_observed or j not in observed:
            values[:, j] = coded(coding, table, name)
    return values


def _read_rows(specification: Specification, table: Table, with_observed: bool) -> Sample:
    form, script = specification.forms[0], specification.script
    values = _read_columns(specification, table, with_observed)
    if np.isnan(values).any():
        if script is not None and with_observed:
            table, values = _with_predictors(form, table, values)
        _require_given(form, values, table)
    sample = Sample(values, table.labels())
    if script is not None and script.cluster and (with_observed or table.has(script.cluster)):
        clusters = _labels(form, script.cluster, "cluster", table, values)[0]
        sample = attrs.evolve(sample, clusters=clusters)
    if script is not None and script.group is not None:
        sample = _grouped(specification, script.group, table, sample)
    return sample


def _read_covariances(
    specification: Specification, given: Mapping[str, Covariance]
) -> tuple[Specification, Sample]:
    """Rows with the moments of each group's `Covariance`. One without a group has the label ""."""
    has_means = _require_fit_for_moments(specification, given)
    specification = specification.given(None, Coding(has_means=has_means))
    labels = _in_known_order(specification, tuple(given))
    blocks = [_read_columns(specification, snapshot(given[x]._rows()), True) for x in labels]
    groups = np.repeat(range(len(blocks)), [*map(len, blocks)])
    values = np.vstack(blocks)
    sample = Sample(values, pd.RangeIndex(len(values)), groups if any(labels) else None, labels)
    counts = tuple(given[label]._n for label in labels)
    return specification, standing_for(specification.forms[0], sample, counts, has_means)


def _require_fit_for_moments(specification: Specification, given: Mapping[str, Covariance]) -> bool:
    """Refuses moments that do not suit the model, and tells whether they have means."""
    script, form = specification.script, specification.forms[0]
    needs = {
        "`cluster`": script and script.cluster,
        "ordered variables": form.thresholds,
        "`Input`s": form.inputs,
    }
    for feature in (feature for feature, is_used in needs.items() if is_used):
        raise ModelError(f"A model with {feature} needs the rows of the data, not a `Covariance`.")
    if any(given) != (script is not None and script.group is not None):
        raise ModelError(
            "A model with `group` takes a mapping from each group's label to its `Covariance`, "
            "and a model without takes one `Covariance`."
        )
    if (n := min(x._n for x in given.values())) <= (size := len({*form.columns} - {INTERCEPT})):
        raise DataError(f"The covariance of {size} variables needs more rows than n={n}.")
    has_means, *others = {x._mean is not None for x in given.values()}
    if others:
        raise DataError("Give a `mean` to the `Covariance` of every group, or of none.")
    if script is None:
        needs_means = any(form.exogenous[j] == INTERCEPT for _, j in form.effects)
    else:
        needs_means = "intercepts" in script.equal or "means" in script.equal
    if needs_means and not has_means:
        raise ModelError("The model has intercepts, so give `Covariance` a `mean`.")
    return has_means


def standing_for(form: Form, sample: Sample, counts: tuple[int, ...], has_means: bool) -> Sample:
    """A sample whose rows only carry the moments of others, `counts` of them in its groups."""
    values = sample.values.copy(order="F")
    if INTERCEPT in form.exogenous:
        values[:, form.exogenous.index(INTERCEPT)] = has_means
    return attrs.evolve(sample, values=values, stands_for=counts)


def _warn_of_square(table: Table) -> None:
    """Warns of data that look like a covariance matrix, or like one triangle of it."""
    if not 1 < table.length <= len(table.columns):
        return
    cells = np.array([x for x in table.columns.values() if x.dtype.kind == "f"], float)
    if cells.shape == (table.length,) * 2 and (cells.diagonal() > 0).all():
        is_mirrored = np.isclose(cells, cells.T, atol=0) | (np.isnan(cells) != np.isnan(cells.T))
        if is_mirrored.all():
            warn(
                "The data are square and symmetric, but are read as rows. If they are covariances "
                "or correlations, fit Covariance(matrix, n) instead."
            )


def _without_notes(table: Table) -> Table:
    """The table without the titles, units and footers that a spreadsheet leaves at either end."""
    start, stop = between_notes(attrs.evolve(table, index=None))
    return table if stop - start == table.length else _rows_of(table, np.arange(start, stop))


def _require_columns(script: ModelText, coding: Coding, table: Table, with_observed: bool) -> None:
    factors, observed, exogenous = script.variables
    others = dict.fromkeys([*factors, *coding.dummies])
    for name in exogenous + (observed if with_observed else ()):
        try:
            if not table.has(name):
                attrs.evolve(table, columns=table.columns | others).get(name)
        except DataError as error:
            raise DataError(f"The model text, at {script.place_of(name)}: {error}") from None
    if both := [name for name in factors if name in table.columns]:
        warn(f"The text makes {listing(both)} latent, so the data's column of that name is unused.")


def _with_predictors(form: Form, table: Table, values: np.ndarray) -> tuple[Table, np.ndarray]:
    """As in lavaan, a model in text leaves out the rows that lack an exogenous value."""
    x, y, _ = split(form, np.isnan(values))
    if not (lacking := x.any(axis=1)).any() or lacking.all():
        return table, values
    if (lost := lacking & ~y.all(axis=1)).any():
        names = np.array(form.exogenous)[x[lost].any(axis=0)]
        warn(
            f"{lost.sum()} of the rows are left out, as they lack {listing(names)}, which the "
            "model takes as given. To use those rows, model the predictors too, by stating their "
            "variances and covariances with `~~`."
        )
    return _rows_of(table, np.flatnonzero(~lacking)), values[~lacking]


def _rows_of(table: Table, rows: np.ndarray) -> Table:
    return attrs.evolve(table, index=table.labels()).take(rows)


def _labels(
    form: Form, name: str, role: str, table: Table, values: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's group or cluster, among those labels. A row with nothing observed needs none."""
    column = answering_to(table, [name]).get(name, f"column of {role}s")
    codes, labels = as_labels(column, name, table.label)
    if (lost := _is_used(form, values) & (codes < 0)).any():
        raise DataError(
            f"Column {name!r} is missing at {table.label(int(lost.argmax()))}. Give the row a "
            f"{role}, or drop it."
        )
    return codes, labels


def _is_used(form: Form, values: np.ndarray) -> np.ndarray:
    return ~np.isnan(split(form, values)[1]).all(axis=1)


def _grouped(specification: Specification, name: str, table: Table, sample: Sample) -> Sample:
    """The sample, grouped by the column `name`."""
    form = specification.forms[0]
    codes, labels = _labels(form, name, "group", table, sample.values)
    groups = tuple(labels[code] for code in pd.unique(codes[_is_used(form, sample.values)]))
    groups = _in_known_order(specification, groups)
    position = {label: k for k, label in enumerate(groups)}
    codes = np.array([*(position.get(label, -1) for label in labels), -1])[codes]
    return attrs.evolve(sample, groups=codes, labels=groups).take(np.flatnonzero(codes >= 0))


def _in_known_order(specification: Specification, groups: tuple[str, ...]) -> tuple[str, ...]:
    is_known = set(groups) == set(specification.groups) and not specification.awaits_groups
    return specification.groups if is_known else groups


def _table(form: Form, frame: DataLike) -> Table:
    """The data as a table. One row may come alone; unnamed columns are the observed ones."""
    if isinstance(frame, Data):
        frame = frame.frame
    elif isinstance(frame, pd.Series) and form.observed[0] in frame.index:
        frame = frame.to_frame().T
    elif isinstance(frame, Mapping):
        arrays = [np.asarray(column) for column in frame.values()]
        if all(column.ndim == 0 for column in arrays):
            frame = pd.DataFrame([frame])
        elif len({column.size for column in arrays}) > 1:
            raise DataError("The columns of the data differ in length.")
    table, p = snapshot(frame), len(form.observed)
    if not table.named and (len(table.columns), table.length) == (1, p) and p > 1:
        table = snapshot(np.asarray(table.columns["0"])[None])
    if not table.named and len(table.columns) == p and not all(map(table.has, form.observed)):
        columns = dict(zip(form.observed, table.columns.values(), strict=True))
        table = attrs.evolve(table, columns=columns)
    return table


def split(form: Form, values: np.ndarray) -> list[np.ndarray]:
    """The exogenous, observed and input columns."""
    first, end = len(form.exogenous), len(form.exogenous) + len(form.observed)
    return [values[:, :first], values[:, first:end], values[:, end:]]


def _require_given(form: Form, values: np.ndarray, table: Table) -> None:
    """What the model conditions on may be missing only where no observed cell needs it."""
    x, y, inputs = split(form, np.isnan(values))
    if y.all():
        raise DataError("There are no observations: every observed value is missing.")
    if not (x.any() or inputs.any()):
        return
    m, enters = len(form.latent), dict[str, set[int]]()
    for matrix in (form.paths, form.effects, form.errors):
        for (i, j), value in matrix.items():
            names = [s.name for s in value.free_symbols]
            for name in names + ([form.exogenous[j]] if matrix is form.effects else []):
                enters.setdefault(name, set()).add(i - m)
    given = (*form.exogenous, *(s.name for s in form.inputs))
    for name, absent in zip(given, np.hstack([x, inputs]).T, strict=True):
        series = sorted(enters.get(name, ()))
        needed = ~(y if series and series[0] < 0 else y[:, series]).all(axis=1)
        if (wrong := absent & needed).any():
            raise DataError(
                f"Column {name!r} is missing at {table.label(int(wrong.argmax()))}, but the model "
                "conditions on it. Fill it in, drop the row, or model it as an observed variable."
            )


def rows_alike(keys: np.ndarray) -> list[np.ndarray]:
    """The row numbers, grouped by equal rows of `keys`."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T)
    ordered = keys.T.take(order, axis=1)
    return np.split(order, 1 + np.flatnonzero((ordered[:, 1:] != ordered[:, :-1]).any(axis=0)))


def batches(
    form: Form, values: np.ndarray, compressed: bool, weight: float = 1.0
) -> Iterator[Batch]:
    """The rows in batches, each counted `weight` times. With `compressed`, a group's rows give way
    to the triangular root of their moment matrix, which has the same cross products in at most as
    many rows as columns."""
    from scipy.linalg.lapack import dgeqrf

    x, y, inputs = split(form, values)
    seen, data, inputs = y == y, values[:, : x.shape[1] + y.shape[1]].T, _filled(inputs)
    if inputs.size or not seen.all():
        keys = np.packbits(seen, axis=1)
        patterns = rows_alike(np.hstack([keys, inputs]) if inputs.size else keys)
    else:
        patterns = [np.arange(len(values))]
    upper = np.arange(len(data))[:, None] <= np.arange(len(data))
    by_size: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for rows in patterns:
        block = data.take(rows, axis=1).T
        block[block != block] = 0
        if compressed and len(rows) > len(data):
            block = dgeqrf(block, overwrite_a=True)[0][: len(data)] * upper
        by_size.setdefault(len(block).bit_length() // 2, []).append((rows, block * weight**0.5))
    most = max(1, _BATCH_CELLS // (2 * len(form.latent) + len(form.observed)) ** 2)
    for groups in by_size.values():
        for first in range(0, len(groups), most):
            members, blocks = zip(*groups[first : first + most], strict=True)
            leads = np.array([rows[0] for rows in members])
            counts = np.array([weight * len(rows) for rows in members])
            yield Batch(blocks, seen[leads], inputs[leads], counts, members)


def _filled(inputs: np.ndarray) -> np.ndarray:
    """The inputs with missing cells filled in: nothing needs them, but entries must be finite."""
    if not inputs.size:
        return inputs
    largest = np.fmax.reduce(inputs, axis=0)
    return np.where(inputs == inputs, inputs, np.nan_to_num(largest, nan=1))
