"""The stationary series whose autocovariances are matched: differenced, and with no mean."""

import numpy as np
import sympy as sp

from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.methods.als.implied import USE_STACKED, implied_of
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.symbols import ELAPSED, inputs_in, params_in

_ROUNDING = 1e-11  # what is left of a column, relative to its size, when nothing is


def spacing_of(likelihood: Gaussian) -> float:
    """The time between periods, for data that have sample autocovariances."""
    data = likelihood.data
    timed = ELAPSED.name in likelihood.structure.inputs
    steps = data.elapsed()[1:] if timed and len(data.y) > 1 else None
    obstacles = {
        "form a panel": data.units is not None,
        "have repeated rows": data.repeated,
        "have spans": bool(shape_of(data).spans),
        "are unevenly spaced": steps is not None and np.ptp(steps) > 1e-6 * steps.max(),
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise DataError(
                "ALS from autocovariances needs one observation of each evenly spaced period, but "
                f"these data {obstacle}. {USE_STACKED}"
            )
    return 1.0 if steps is None else float(f"{steps.mean():.12g}")


class Regressors:
    """Functions of the inputs that span the mean of y, whatever the parameters.

    A column is a coefficient state's loadings where those hold no parameter. Otherwise it is one
    term of one series' mean, and its coefficient is left unrestricted.
    """

    def __init__(self, structure: Structure, spacing: float) -> None:
        implied = implied_of(structure, spacing)
        block = implied.block
        if driving := [u for x in block.c.values() for u in inputs_in(x)]:
            raise ModelError(
                f"{listing(driving)} drives the states, so least squares cannot take it out of the "
                f"data. {USE_STACKED}"
            )
        loadings = {j: {i: x for (i, k), x in block.Z.items() if k == j} for j in implied.effects}
        plain = {j: z for j, z in loadings.items() if not any(map(params_in, z.values()))}
        means = [(i, x) for j, z in loadings.items() if j not in plain for i, x in z.items()]
        means += [(i, x) for (i, _), x in block.d.items() if params_in(x)]
        terms = dict.fromkeys((i, term) for i, x in means for term in _terms(x))
        offset = {i: x for (i, _), x in block.d.items() if not params_in(x)}
        columns = [offset, *plain.values(), *({i: term} for i, term in terms)]
        self.states, self.drifts, self.count = list(plain), bool(block.c), len(columns) - 1
        self._cells = [(k, i) for k, column in enumerate(columns) for i in column]
        values = [x for column in columns for x in column.values()]
        self._inputs = list(dict.fromkeys(u for x in values for u in inputs_in(x)))
        self._values = Function(values, (), self._inputs)

    def on(self, likelihood: Gaussian) -> np.ndarray:
        """(columns, rows, series), with the part of the mean that is known first."""
        columns = np.zeros((self.count + 1, *likelihood.data.y.shape))
        if not self._cells:
            return columns
        inputs = [likelihood.lowered.stream.column(u) for u in self._inputs]
        for (k, i), values in zip(self._cells, self._values(np.zeros(0), inputs), strict=True):
            columns[k, :, i] = values
        return columns


regressors_of = remembered(Regressors)


def _terms(mean: sp.Expr) -> list[sp.Expr]:
    """The functions of the inputs of which `mean` is a combination."""
    if not (inputs := inputs_in(mean)):
        return [sp.S.One]
    terms = [x.as_independent(*inputs, as_Add=False)[1] for x in sp.Add.make_args(mean.expand())]
    if any(map(params_in, terms)):
        raise ModelError(f"The mean {mean} is not linear in functions of the data. {USE_STACKED}")
    return terms


class Stationary:
    """w = operator(L) (y − mean), as (rows, series), NaN wherever a missing value enters."""

    def __init__(self, likelihood: Gaussian, spacing: float) -> None:
        self._likelihood = likelihood
        self._operator = implied_of(likelihood.structure, spacing).operator
        regressors = regressors_of(likelihood.structure, spacing)
        self._states, y = regressors.states, likelihood.data.y
        offset, *raw = regressors.on(likelihood)
        w = self._differenced(y - offset)
        seen = (w == w).any(axis=1).nonzero()[0]
        rows = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
        self._w, self._seen = w[rows], ~np.isnan(w[rows])
        self._X = [self._differenced(x)[rows] for x in raw]
        self._sizes = [np.abs(x).max() for x in raw]
        for unit in np.eye(y.shape[1]) if regressors.drifts else ():
            self._X.append(np.broadcast_to(unit, self._w.shape))
            self._sizes.append(1.0)
        self.by_least_squares, self.n_regressors = self._without(self._w, range(len(self._X)))
        self._require_variation(y)

    def by_generalised_least_squares(self, theta: np.ndarray) -> np.ndarray | None:
        """w with the coefficients that `theta` implies; None if that would change nothing."""
        if not self._states:
            return None
        likelihood = self._likelihood
        constants = list(likelihood.lowered.program.plan.constants)
        known = [k for k, state in enumerate(self._states) if state in constants]
        if not known:
            return None
        try:
            common = likelihood.solved(likelihood.lowered.at(theta)).solution.estimates()[1]
        except Infeasible:
            return None
        w = self._w - sum(common[constants.index(self._states[k])] * self._X[k] for k in known)
        return self._without(w, [k for k in range(len(self._X)) if k not in known])[0]

    def _differenced(self, x: np.ndarray) -> np.ndarray:
        degree = len(self._operator) - 1
        w = x[degree:].copy()
        for lag in self._operator.nonzero()[0][1:].tolist():
            w += self._operator[lag] * x[degree - lag :][: len(w)]
        return w

    def _without(self, w: np.ndarray, columns: range | list[int]) -> tuple[np.ndarray, int]:
        """What least squares on some columns leaves of w, and their rank."""
        if not columns or not self._seen.any():
            return w, 0
        # Series may differ in their units, and share a coefficient.
        sizes = np.broadcast_to(_largest(w), w.shape)[self._seen]
        X = np.array([self._X[k][self._seen] for k in columns])
        X = X[np.abs(X).max(axis=1) > _ROUNDING * np.array(self._sizes)[columns]] / sizes
        X /= np.linalg.norm(X, axis=1)[:, None]
        slopes, _, rank, _ = np.linalg.lstsq(X.T, w[self._seen] / sizes, rcond=1e-9)
        if rank < len(columns) <= len(self._states):
            self._likelihood.starts({})  # names a collinear regressor
        left = w.copy()
        left[self._seen] -= slopes @ X * sizes
        return left, int(rank)

    def _require_variation(self, y: np.ndarray) -> None:
        counts, left = self._seen.sum(axis=0), np.abs(self.by_least_squares)
        scarce = counts < 2 + self.n_regressors / len(counts)
        flat = np.fmax.reduce(left, axis=0, initial=0) <= 1e-14 * _largest(y)
        if (scarce | flat).any():
            self._likelihood.starts({})
            at = int((scarce | flat).argmax())
            reason = f"only {counts[at]} values" if scarce[at] else "no variation"
            name = self._likelihood.data.series[at]
            raise DataError(f"Differencing leaves {reason} of series {name!r}. {USE_STACKED}")


def _largest(x: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(np.abs(x), axis=0, initial=1e-300)
