"""Slow, obvious Gaussian algebra on a model's own definition and the user's own frame.

Every quantity is a linear function of (diffuse unknowns, standard normal shocks, 1). Nothing here
comes from the lowering, the backends or the data layer.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

import ssdsl as ss
from ssdsl.symbolic.symbols import ELAPSED
from ssdsl.symbolic.system import block_of

WIDTH, FLAT = 400, 40  # room for all the columns, and for the unknowns among them


@dataclass(frozen=True)
class Table:
    """The arguments of `Data`, with the time always in a column."""

    frame: pd.DataFrame
    target: tuple = ("a",)
    unit: str | None = None
    repeated: bool = False
    span: object = None
    aggregate: str = "sum"

    def data(self):
        target = list(self.target) if len(self.target) > 1 else self.target[0]
        roles = (self.unit, self.repeated, self.span, self.aggregate)
        return ss.Data(self.frame, target, "t", *roles)

    def where(self, kept):
        return replace(self, frame=self.frame[kept])


def evaluated(entries, shape, values):
    matrix = np.zeros(shape)
    for at, x in entries.items():
        matrix[at] = x if x.is_number else x.xreplace({s: values[s.name] for s in x.free_symbols})
    return matrix


def root(cov):
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-13 * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])


class Oracle:
    """`rows` has the user's rows and the gaps between them, by unit and time."""

    def __init__(self, model, table, params):
        self.block, self.table, self.params = block_of(model.system), table, dict(params)
        self.rows = rows = self._with_gaps(table)
        self.t, self.unit = rows["t"].to_numpy(), rows["_unit"].to_numpy()
        self.y = rows[list(table.target)].to_numpy(float)
        self.opens = ~rows.duplicated(["_unit", "t"]).to_numpy()
        self._flat, self._shocks, self._unknowns = itertools.count(), FLAT, {}
        self._joint = {}
        (n, p), m = self.y.shape, len(self.block.states)
        self.states, self.shocks = np.zeros((2, n, m, WIDTH))
        self.effects, self.noises = np.zeros((2, n, len(self.block.terms), p, WIDTH))
        for at, term in enumerate(self.block.terms):
            self._add(at, term)
        self.signal = self.effects.sum(axis=1)
        self.cells = self._aggregated()
        coefficients = self._read(self.block.coefficient_map, len(self.block.coefficients), m, 0)
        self.coefficients = coefficients @ self.states
        self.seen = ~np.isnan(self.y)

    def _with_gaps(self, table):
        frame = table.frame.assign(_unit=table.frame[table.unit] if table.unit else 0)
        frame["_given"] = np.arange(len(frame))
        self.even, gaps = frame["t"].dtype.kind == "i", []
        own_times = not any(term.shared for term in self.block.terms)
        for unit, times in frame.groupby("_unit")["t"]:
            axis = range(times.min(), times.max() + 1) if self.even else set(frame["t"])
            between = {t for t in axis if times.min() < t < times.max()} - set(times)
            gaps += [(unit, t, -1) for t in between if self.even or not own_times]
        if gaps:
            frame = pd.concat([frame, pd.DataFrame(gaps, columns=["_unit", "t", "_given"])])
        frame = frame.sort_values(["_unit", "t", "_given"]).reset_index(drop=True)
        if "x_lag1" in self.block.coefficients:
            frame["u_lag1"] = frame.groupby("_unit")["u"].shift()
            frame["x_lag1"] = frame.groupby("_unit")["x"].shift()
            frame.loc[frame["x_lag1"].isna(), list(table.target)] = np.nan
        frame["drift.t"] = frame["t"] - frame["t"].min()
        frame["events.e"] = frame["t"].isin([5, 6, 9, 10, 25, 26]).astype(float)  # of one case
        self._records = frame.to_dict("records")
        return frame

    def _read(self, entries, down, across, row, elapsed=1.0):
        """An absent input is an unknown of its own to whatever reads it, so it gives NaN."""
        values = self._records[row] | self.params | {ELAPSED.name: elapsed}
        return evaluated(entries, (down, across), values)

    def _draw(self, cov):
        factor, functions = root(np.nan_to_num(cov)), np.zeros((len(cov), WIDTH))
        first, self._shocks = self._shocks, self._shocks + factor.shape[1]
        assert self._shocks < WIDTH
        functions[:, first : self._shocks] = factor
        functions[np.isnan(cov.diagonal())] = np.nan
        return functions

    def _add(self, at, term):
        """A term's process runs once for each unit, or once for all."""
        owners = np.zeros(len(self.t)) if term.shared else self.unit
        m, p, own = len(self.block.states), self.y.shape[1], list(term.states)
        Z = {(s, j): x for (s, j), x in self.block.Z.items() if j in own}
        for owner in np.unique(owners):
            times, alpha, before = self.t[owners == owner], None, None
            for t in range(times.min(), times.max() + 1) if self.even else np.unique(times):
                rows = np.flatnonzero((owners == owner) & (self.t == t))
                elapsed, before = 1.0 if before is None else t - before, t
                row = max(rows, key=lambda r: self._records[r]["_given"], default=0)
                alpha, shock, noise = self._step(term, owner, alpha, row, elapsed)
                for other in rows:
                    fresh = other != row and not term.shared
                    ours = self._draw(self._read(term.H, p, p, other)) if fresh else noise
                    effect = self._read(Z, p, m, other)[:, own] @ alpha + ours
                    effect[:, -1] += self._read(term.d, p, 1, other)[:, 0]
                    self.states[other, own], self.shocks[other, own] = alpha, shock
                    self.effects[other, at], self.noises[other, at] = effect, ours

    def _step(self, term, owner, alpha, row, elapsed):
        block, own = self.block, np.array(term.states, int)
        m, p, k = len(block.states), self.y.shape[1], len(own)

        def part(entries):
            entries = {at: x for at, x in entries.items() if at[0] in term.states}
            return self._read(entries, m, m, row, elapsed)[np.ix_(own, own)]

        T, Q = part(block.T), part(block.Q)
        c = self._read(block.c, m, 1, row, elapsed)[own, 0]
        S, H = self._read(term.S, m, p, row)[own], self._read(term.H, p, p, row)
        starts = np.array([str(block.starts[i]) for i in own])
        if alpha is None:
            mean, cov = self._read(block.mean, m, 1, row)[own, 0], part(block.cov)
            if (still := np.flatnonzero(starts == "stationary")).size:
                at = np.ix_(still, still)
                cov[at] = solve_discrete_lyapunov(T[at], Q[at])
                mean[still] = np.linalg.solve(np.eye(len(still)) - T[at], c[still])
            if not {"before", "diffuse_before"} & set(starts):
                S = S * (starts == "stationary")[:, None]
                both = self._draw(np.block([[cov, S], [S.T, H]]))
                both[:k, -1] = mean
                return self._with_unknowns(both[:k], own, owner), np.nan, both[k:]
            alpha = self._draw(cov)
            alpha[:, -1] = mean
        both = self._draw(np.block([[Q, S], [S.T, H]]))
        if any((i in own) != (j in own) for i, j in block.Q):  # correlated terms share one draw
            if (owner, row) not in self._joint:
                self._joint[owner, row] = self._draw(self._read(block.Q, m, m, row, elapsed))
            both[:k] = self._joint[owner, row][own]
        moved = T @ alpha + both[:k]
        moved[:, -1] += c
        return moved, both[:k], both[k:]

    def _with_unknowns(self, alpha, own, owner):
        """Units pool their constant coefficients."""
        block = self.block
        constant = {j for _, j in block.coefficient_map} - {i for i, _ in block.Q}
        for place, state in enumerate(own):
            if block.starts[state] == "diffuse":
                key = (state, None if state in constant else owner)
                if key not in self._unknowns:
                    self._unknowns[key] = next(self._flat)
                alpha[place, self._unknowns[key]] = 1
        assert len(self._unknowns) <= FLAT
        return alpha

    def _aggregated(self):
        span, cells = self.table.span, self.signal.copy()
        self.spans = np.ones(self.y.shape, int)
        for row, series in np.argwhere(~np.isnan(self.y)) if span is not None else ():
            k = span[self.table.target[series]] if isinstance(span, dict) else span
            self.spans[row, series] = k = int(self.rows[k][row] if isinstance(k, str) else k)
            total = self.signal[row - k + 1 : row + 1, series].sum(axis=0)
            cells[row, series] = total / k if self.table.aggregate == "mean" else total
        return cells

    def _design(self, seen):
        """The data less their mean, G, the contrasts free of X, and the SVD of X."""
        cells = self.cells[seen]
        U, s, Vt = np.linalg.svd(cells[:, :FLAT])
        rank = int((s > 1e-9).sum())
        inverse = Vt[:rank].T / s[:rank] @ U[:, :rank].T
        return (
            self.y[seen] - cells[:, -1],
            cells[:, FLAT:-1],
            U[:, rank:],
            inverse,
            s[:rank],
            Vt[rank:],
        )

    def loglike(self, kind="diffuse"):
        y, G, contrasts, _, s, _ = self._design(self.seen)
        V, w = contrasts.T @ G @ G.T @ contrasts, contrasts.T @ y
        quad = w @ np.linalg.solve(V, w)
        if kind == "profile":
            if np.linalg.matrix_rank(G, 1e-7) < len(y):
                return None
            return -(len(y) * np.log(2 * np.pi) + np.linalg.slogdet(G @ G.T)[1] + quad) / 2
        marginal = -(len(w) * np.log(2 * np.pi) + np.linalg.slogdet(V)[1] + quad) / 2
        return marginal - np.log(s).sum() * (kind == "diffuse")

    def spread(self, functions, seen=None):
        """The mean given some cells, and R with covariance R R′; NaN where nothing is known."""
        y, G, contrasts, inverse, _, lost = self._design(self.seen if seen is None else seen)
        A, B = functions[..., :FLAT], functions[..., FLAT:-1]
        B, informed = B - A @ inverse @ G, contrasts.T @ G
        gain = B @ np.linalg.pinv(informed)
        mean = functions[..., -1] + A @ inverse @ y + gain @ (contrasts.T @ y)
        unknown = ~(np.abs(A @ lost.T).max(axis=-1, initial=0) < 1e-8) | np.isnan(mean)
        return np.where(unknown, np.nan, mean), B - gain @ informed

    def given(self, functions, seen=None):
        mean, R = self.spread(functions, seen)
        return np.array([mean, np.where(np.isnan(mean), np.inf, (R**2).sum(axis=-1))])

    def as_of(self, functions, lag):
        """Mean and variance of each row's functions, given the data up to `lag` periods on."""
        if lag is None:
            return self.given(functions)
        period, found = (
            np.unique(self.t, return_inverse=True)[1],
            np.zeros((2, *functions.shape[:-1])),
        )
        period = self.t if self.even else period
        for now in np.unique(period):
            seen = self.seen & (period <= now + lag)[:, None]
            found[:, period == now] = self.given(functions[period == now], seen)
        return found

    def sequential(self):
        """Each cell's error given those before it in time, and its variance."""
        found, seen = np.full((2, *self.y.shape), np.nan), np.zeros_like(self.seen)
        for row, series in sorted(np.argwhere(self.seen).tolist(), key=lambda at: self.t[at[0]]):
            mean, var = self.given(self.cells[row, series], seen)
            found[:, row, series], seen[row, series] = (self.y[row, series] - mean, var), True
        return found

    def shown(self, values):
        """Values by row (on the second axis), for the rows that outputs have."""
        given = self.rows["_given"].to_numpy()
        return values[:, np.argsort(given)[(given < 0).sum() :]] if self.table.repeated else values
