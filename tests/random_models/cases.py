"""Draws a model with its data, and writes both as variables for the oracle.

The oracle works in units of 1. The library gets each series and input in units of its own.
"""

import functools
import itertools
import operator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import ssdsl as ss
from tests.random_models.kinds import KINDS, Kind
from tests.random_models.oracle import Basis, Given

HORIZON = 2
LAYOUTS = ["plain", "plain", "repeated", "spans"]


@dataclass
class Term:
    """A component on some of the model's series."""

    kind: Kind
    series: list  # their positions
    labels: list  # that their names end in
    correlated: bool
    shared: bool

    def name(self, own, *series):
        label = ",".join(self.labels[at] for at in series)
        return f"{self.kind.component.default_name}.{own}" + (f"[{label}]" if label else "")

    def variances(self):
        return list(self.kind.shocks(dict.fromkeys(self.kind.shapes, 0.5)))

    def pairs(self):
        """Each variance's and covariance's name, what it is of, and between which series."""
        for own in self.variances():
            for i in self.series:
                yield self.name(own, i), own, i, i
            for i, j in itertools.combinations(self.series, 2) if self.correlated else ():
                yield self.name(own.replace("var", "cov"), i, j), own, i, j

    def draw_params(self, rng):
        shapes = itertools.product(self.kind.shapes.items(), self.series)
        params = {self.name(own, i): rng.uniform(*ends) for (own, ends), i in shapes}
        sizes = {}
        for name, own, i, j in self.pairs():
            if i == j:
                sizes[own, i] = 10 ** rng.uniform(-1, 0.3) * (rng.random() > 0.12)
            correlation = 1 if i == j or rng.random() < 0.15 else rng.uniform(-0.9, 0.9)
            params[name] = sizes[own, i] * sizes[own, j] * correlation
        return params

    def matrices(self, params):
        """T and Q of all its copies together."""
        kind, size = self.kind, len(self.kind.z)
        values = {i: {own: params[self.name(own, i)] for own in kind.shapes} for i in self.series}
        Q = np.zeros((len(self.series), size) * 2)
        for name, own, i, j in self.pairs():
            part = params[name] * kind.shocks(values[i])[own] @ kind.shocks(values[j])[own].T
            a, b = self.series.index(i), self.series.index(j)
            Q[a, :, b] += part
            Q[b, :, a] += part.T * (a != b)
        return block_diag(*map(kind.T, values.values())), Q.reshape(len(Q) * size, -1)


class Case:
    def __init__(self, seed, periods=(8, 15), scaled=True):
        rng = self._rng = np.random.default_rng(seed)
        self.names = ["a", "b"][: 1 + (rng.random() < 0.4)]
        self.is_panel, self.layout = rng.random() < 0.35, rng.choice(LAYOUTS)
        self.span, self.aggregate = int(rng.integers(2, 4)), str(rng.choice(["sum", "mean"]))
        powers = rng.uniform(-12, 12, 3) * (rng.random() < 0.5) * scaled
        *self.units_of_y, self.unit_of_x = 10**powers
        self.terms = self._draw_terms()
        self.params = {k: v for term in self.terms for k, v in term.draw_params(rng).items()}
        self.rows = self._draw_rows(int(rng.integers(*periods)))
        self.seen = self._draw_seen()
        basis, y, _ = self.variables(self.params)
        self.y = self._aggregated(y) @ rng.normal(size=len(basis.is_diffuse))

    def _draw_terms(self):
        rng, terms, both = self._rng, [], list(range(len(self.names)))
        labels = self.names if len(both) > 1 else [""]
        for chance, group in KINDS:
            if rng.random() < chance or (group is KINDS[-1][1] and not terms):
                kind = group[rng.integers(len(group))](rng)
                series = both if rng.random() < 0.8 or not terms else [both[-1]]
                term = Term(kind, series, labels, False, False)
                term.correlated = len(series) > 1 and bool(term.variances()) and rng.random() < 0.5
                term.shared = self.is_panel and kind.can_share and rng.random() < 0.35
                terms.append(term)
        return [terms[at] for at in rng.permutation(len(terms))]

    def _draw_rows(self, n):
        """With the future's rows too."""
        rng, parts = self._rng, []
        for unit in range(3 if self.is_panel else 1):
            first, end = (int(rng.integers(3)), n - int(rng.integers(3))) if unit else (0, n)
            counts = np.ones(end - first, int)
            if self.layout == "repeated":
                counts[1:-1] = rng.integers(0, 4, len(counts) - 2)
            t = np.append(np.repeat(np.arange(first, end), counts), end + np.arange(HORIZON))
            parts.append(pd.DataFrame({"unit": unit, "t": t, "age": t - first, "future": t >= end}))
        rows = pd.concat(parts, ignore_index=True)
        return rows.assign(x=rng.normal(size=len(rows)), w=rng.uniform(0.3, 3, len(rows)))

    def _draw_seen(self):
        rng, rows = self._rng, self.rows
        seen = rng.random((len(rows), len(self.names))) > rng.choice([0, 0.1, 0.3])
        if self.layout == "spans":
            seen[:, 0] &= rows.age % self.span == self.span - 1
        seen[rows.future] = False
        return seen

    def variables(self, params):
        """The basis, y by row and series, and the first state of each term by name and row."""
        rows, n = self.rows, self.rows.t.max() + 1
        basis = Basis(len(self.names) * (len(rows) + 10 * n * (rows.unit.max() + 1)))
        y, states = np.zeros((len(rows), len(self.names), len(basis.is_diffuse))), {}
        for term in self.terms:
            kind, (T, Q) = term.kind, term.matrices(params)
            if kind.start == "noise":
                path = np.array([basis.normal(Q) for _ in rows.t])
            elif term.shared or kind.is_common:
                path = basis.path(T, Q, kind.start, n)[rows.t]
            else:
                ages = (own.age for _, own in rows.groupby("unit"))
                path = np.concatenate([basis.path(T, Q, kind.start, x.max() + 1)[x] for x in ages])
            path = path.reshape(len(rows), len(term.series), len(kind.z), -1)
            factor = rows[kind.column] if kind.column else np.ones(len(rows))
            factor = np.asarray(factor / np.sqrt(rows[kind.weights] if kind.weights else 1))
            y[:, term.series] += np.einsum("r,k,rskw->rsw", factor, kind.z, path)
            for at, i in enumerate(term.series if kind.state else ()):
                states[term.name(kind.state, i)] = path[:, at, 0], self._unit_of(term, i)
        return basis, y, states

    def _unit_of(self, term, series):
        return self.units_of_y[series] / (self.unit_of_x if term.kind.column else 1)

    def _aggregated(self, y):
        if self.layout != "spans":
            return y
        y, divisor = y.copy(), self.span if self.aggregate == "mean" else 1
        y[:, 0] = sum(np.roll(y[:, 0], lag, axis=0) for lag in range(self.span)) / divisor
        return y

    def given(self, basis, y, until=np.inf):
        seen = self.seen & (self.rows.t.to_numpy() <= until)[:, None]
        return Given(basis, self._aggregated(y)[seen], self.y[seen])

    def in_units(self, params, power=1):
        """The parameters as the library has them, or with a power of −1 the other way."""
        params = dict(params)
        for term in self.terms:
            for name, _, i, j in term.pairs():
                params[name] *= (self._unit_of(term, i) * self._unit_of(term, j)) ** power
        return params

    def log_jacobian(self, given, kind):
        """What the units add to a log-likelihood."""
        series, total = np.nonzero(self.seen)[1], 0.0
        for i, unit in enumerate(self.units_of_y[: len(self.names)]):
            effects = (
                np.linalg.matrix_rank(given.X[series == i]) if given.X[series == i].size else 0
            )
            total -= (np.sum(series == i) - effects * (kind != "profile")) * np.log(unit)
        for term in self.terms:
            if kind == "diffuse" and term.kind.start == "diffuse" and term.kind.column:
                copies = 1 if term.shared or term.kind.is_common else self.rows.unit.nunique()
                total -= copies * len(term.series) * np.log(self.unit_of_x)
        return total

    @cached_property
    def model(self):
        parts = []
        for term in self.terms:
            part = term.kind.component.shared() if term.shared else term.kind.component
            if len(self.names) > 1:
                part = part.on(*(self.names[i] for i in term.series), correlated=term.correlated)
            parts.append(part)
        return functools.reduce(operator.add, parts)

    @cached_property
    def _frame(self):
        y = np.where(self.seen, self.y, np.nan) * self.units_of_y[: len(self.names)]
        frame = self.rows.assign(x=self.rows.x * self.unit_of_x)
        return frame.assign(**dict(zip(self.names, y.T, strict=True)))

    @property
    def keys(self):
        return ["unit", "t"] if self.is_panel else ["t"]

    @property
    def data(self):
        spans = dict(zip(self.names, [self.span, 1], strict=False))
        return ss.Data(
            self._frame[~self.rows.future],
            target=self.names if len(self.names) > 1 else "a",
            time="t",
            unit="unit" if self.is_panel else None,
            repeated=self.layout == "repeated",
            span=spans if self.layout == "spans" else None,
            aggregate=self.aggregate,
        )

    @property
    def exog(self):
        used = {name for term in self.terms for name in (term.kind.column, term.kind.weights)}
        future = self._frame[self.rows.future].set_index(self.keys)
        return future[sorted(used - {None})] if used - {None} else None

    def __repr__(self):
        layout = f"{self.layout}{' panel' * self.is_panel}, units {self.units_of_y}"
        return f"{self.model!r} on {layout}, at {self.params}"
