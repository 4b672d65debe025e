"""What the data suggest for each entry of an SEM: a rough value, and a unit to move it by."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ssdsl.likelihoods.sem.group import GroupLikelihood

PATH, VARIANCE, COVARIANCE, EFFECT = range(4)
_FEW_ROWS = 4  # below this, a column's own values say too little of its spread
_MOST_ROWS = 5000


class Typical(NamedTuple):
    """By entry."""

    places: np.ndarray
    kinds: np.ndarray
    values: np.ndarray
    units: np.ndarray


class Proxies:
    """For each equation's variable, a size, and a standardised column that moves with it."""

    def __init__(self, likelihood: "GroupLikelihood") -> None:
        self._numeric = numeric = likelihood.numeric
        residuals, sizes = _residuals(likelihood)
        self.sizes = np.concatenate([np.zeros(numeric.m), sizes])
        self.columns = np.vstack([np.zeros((numeric.m, len(residuals))), residuals.T])
        inputs = typical_inputs(likelihood)
        values = numeric.function(np.ones(len(numeric.form.params)), list(inputs))
        self._fixed = np.where(numeric.is_dependent | ~np.isfinite(values), 0, values)
        self._spread()

    def _spread(self) -> None:
        """Latent variables take after those that they drive, best through a fixed path."""
        rows, columns, places = self._numeric.paths
        slopes, sizes = self._fixed[places], self.sizes
        own = np.sqrt(np.abs(self._fixed[self._numeric.variances]))
        while (reached := (sizes[rows] > 0) & (sizes[columns] == 0)).any():
            anchored = reached & (slopes != 0)
            for j in np.unique(columns[anchored if anchored.any() else reached]):
                mine = np.flatnonzero(reached & (columns == j))
                if len(markers := mine[slopes[mine] != 0]):
                    k = markers[np.argmin(sizes[rows[markers]] / np.abs(slopes[markers]))]
                    sizes[j] = 0.8 * sizes[rows[k]] / abs(slopes[k])
                    lead = np.sign(slopes[k]) * self.columns[rows[k]]
                else:
                    sizes[j], lead = own[j] or sizes[rows[mine[0]]], self.columns[rows[mine[0]]]
                self.columns[j] = _common_part(self.columns[rows[mine]], lead)
        sizes[sizes == 0] = np.where(own > 0, own, 1)[sizes == 0]

    def correlations(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (self.columns[rows] * self.columns[columns]).mean(axis=1)


def typical_inputs(likelihood: "GroupLikelihood") -> np.ndarray:
    return _root_mean_squares(likelihood.inputs)


def typical_entries(likelihood: "GroupLikelihood") -> Typical:
    numeric, proxies = likelihood.numeric, Proxies(likelihood)
    sizes, (rows, columns, _) = proxies.sizes, numeric.paths
    correlations = proxies.correlations(rows, columns)
    # A path at zero can hide the parameters behind it from the likelihood.
    strengths = np.where(correlations < 0, -1, 1) * np.clip(np.abs(correlations), 0.2, 0.9)
    strengths[correlations == 0] = 0.5
    parents = np.bincount(rows, minlength=len(sizes))
    paths = strengths / parents[rows], sizes[rows] / sizes[columns]
    rows, columns, _ = numeric.errors
    shares = np.where(rows == columns, np.where(parents[rows], 0.4, 0.8), 0)
    errors = shares, sizes[rows] * sizes[columns]
    error_kinds = np.where(rows == columns, VARIANCE, COVARIANCE)
    rows, columns, _ = numeric.effects
    effects = np.zeros(len(rows)), sizes[rows] / _root_mean_squares(likelihood.x)[columns]
    standard, units = np.hstack([paths, errors, effects])
    places = np.concatenate([numeric.paths.places, numeric.errors.places, numeric.effects.places])
    kinds = np.concatenate([np.full(len(strengths), PATH), error_kinds, np.full(len(rows), EFFECT)])
    return Typical(places, kinds, standard * units, units)


def _root_mean_squares(columns: np.ndarray) -> np.ndarray:
    if not columns.size:
        return np.ones(columns.shape[1])
    seen = columns == columns
    sizes = np.sqrt((columns**2).sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1))
    return np.where(sizes > 0, sizes, 1)


def _common_part(columns: np.ndarray, lead: np.ndarray) -> np.ndarray:
    """Nearly the first principal component, with the sign of `lead`."""
    for _ in range(3):
        lead = (columns @ lead) @ columns
        lead = lead / (np.sqrt(lead @ lead / len(lead)) or 1)
    return lead


def _some_rows(seen: np.ndarray) -> np.ndarray | slice:
    """Evenly spread ones, and more for a column that those would hardly show."""
    if (step := -(-len(seen) // _MOST_ROWS)) == 1:
        return slice(None)
    scarce = np.flatnonzero(seen[::step].sum(axis=0) < _MOST_ROWS / 10)
    more = (np.flatnonzero(seen[:, k])[: _MOST_ROWS // 10] for k in scarce)
    return np.unique(np.concatenate([np.arange(0, len(seen), step), *more]))


def _residuals(likelihood: "GroupLikelihood") -> tuple[np.ndarray, np.ndarray]:
    """The standardised residuals of each observed column on x, and their sizes."""
    rows = _some_rows(likelihood.seen)
    x, y, seen = (part[rows] for part in (likelihood.x, likelihood.y, likelihood.seen))
    x = np.where(x == x, x, 0) / _root_mean_squares(x)
    residuals, sizes, is_whole = np.zeros(y.shape), np.zeros(y.shape[1]), seen.all(axis=0)
    for alike in (np.flatnonzero(is_whole), *np.flatnonzero(~is_whole)[:, None]):
        if len(alike) and len(at := np.flatnonzero(seen[:, alike[0]])) >= _FEW_ROWS:
            design = x[at] if len(at) > 2 * x.shape[1] else np.ones((len(at), 1))
            own = y[at[:, None], alike]
            left = own - design @ np.linalg.lstsq(design, own, rcond=None)[0]
            size = np.sqrt(np.mean(left**2, axis=0))
            sizes[alike] = size = size * (size > 1e-14 * np.abs(own).max(axis=0))
            residuals[at[:, None], alike] = left / np.where(size > 0, size, np.inf)
    return residuals, sizes if sizes.all() else np.where(sizes > 0, sizes, _pooled(likelihood))


def _pooled(likelihood: "GroupLikelihood") -> np.ndarray:
    """Sizes from the changes along columns that differ only in their number, as y1, y2, …"""
    stems = np.array([name.rstrip("0123456789") for name in likelihood.form.observed])
    sizes = np.empty(len(stems))
    for stem in np.unique(stems):
        cells = likelihood.y[:, stems == stem].ravel()
        cells = cells[cells == cells]
        changes = np.diff(cells) if len(np.unique(cells)) > 1 else cells
        sizes[stems == stem] = _root_mean_squares(changes[:, None])[0]
    return sizes
