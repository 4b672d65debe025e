"""The weight of each observation in a smoothed component.

Suppose that the component were observed too, and that all the data were 0. Then V⁻¹y, the score by
the observations' means, is a multiple of (−weights, 1). So one more solve gives all the weights.
"""

import numpy as np

from ssdsl.backends import ALL
from ssdsl.backends.system import ONE, NumericSystem, dense
from ssdsl.data import Label, Observations
from ssdsl.errors import DataError, ModelError, hint
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.posteriors.signals import Signals

_FIRST_FREE = ONE + 1  # the first place in a system's values that may depend on parameters


def component_weights(
    likelihood: Gaussian, signals: Signals, name: str | tuple[str, str], at: Label
) -> dict[str, np.ndarray]:
    data, (term, series) = signals.data, _component(signals, name)
    rows, means = _rows_at(data, at), signals.components(ALL).mean[:, term]
    by_series = {}
    for i in series:
        weights = by_series[data.series[i]] = _weights(likelihood, signals, term, i, rows, at)
        weights[~np.isnan(data.y) & np.isnan(means[rows[0], i])] = np.nan
    return by_series


def _component(signals: Signals, name: str | tuple[str, str]) -> tuple[int, list[int]]:
    """The term's number, and the series in which its part is wanted."""
    block, wanted = signals.system_map.structure.block, None
    if isinstance(name, tuple) and len(name) == 2:
        wanted, name = name
    names = [term.name for term in block.terms]
    if not isinstance(name, str) or name not in names:
        raise ModelError(f"The model has no component {name!r}. {hint(name, names)}")
    entered = sorted(block.series_of(block.terms[names.index(name)])) or [0]
    if not (series := [i for i in entered if wanted in (None, signals.data.series[i])]):
        choices = hint(wanted, [signals.data.series[i] for i in entered])
        raise ModelError(f"{name!r} is no part of a series {wanted!r}. {choices}")
    return names.index(name), series


def _rows_at(data: Observations, at: Label) -> np.ndarray:
    unit, time = (
        at if data.units is not None and isinstance(at, tuple) and len(at) == 2 else (None, at)
    )
    chosen = data.period == data.locate(time)
    if unit is not None:
        chosen &= data.row_units() == data.unit_number(unit)
    if not chosen.any():
        raise DataError(f"The data have no row at {at!r}.")
    return np.flatnonzero(chosen)


def _weights(
    likelihood: Gaussian, signals: Signals, term: int, series: int, rows: np.ndarray, at: Label
) -> np.ndarray:
    """The weights (rows, series) in a component that is the same in all of these rows."""
    system, (n, p) = signals.system, signals.data.y.shape
    loadings, shares = _loadings(signals, term, series, rows)
    of_one_unit = len(set(signals.data.row_units()[rows])) == 1
    alike = (loadings == loadings[0]).all() and not shares.any()
    if len(rows) > 1 and not (alike and (of_one_unit or not loadings[:, : system.n_states].any())):
        advice = "" if of_one_unit else " Give `at` as (unit, time)."
        raise ModelError(f"The component differs between the {len(rows)} rows at {at!r}.{advice}")
    weights = weights_in(likelihood, system, (n, p), series, rows[0], loadings[0])
    weights[rows[0], series] += shares[0]
    return weights


def weights_in(
    likelihood: Gaussian,
    system: NumericSystem,
    shape: tuple[int, int],
    series: int,
    row: int,
    loadings: np.ndarray,
) -> np.ndarray:
    """The weights of data of this `shape` in one row's smoothed loadings · state."""
    n, p = shape
    probe = _with_observed_component(system, p, series, row, loadings)
    by_values = likelihood.solved(probe, True).solution.gradient().values
    scores = by_values[_FIRST_FREE : probe.n_dependent].reshape(p + 1, -1)
    with np.errstate(divide="ignore", invalid="ignore"):  # 0 / 0 where it is undetermined
        return np.where(np.isnan(system.y[:n, :p]), 0, -scores[:p, :n].T / scores[p, row]) + 0.0


def _loadings(
    signals: Signals, term: int, series: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each row, the component is loadings · state + share · y: it has a share of the noise."""
    system, p = signals.system, signals.data.y.shape[1]
    size = len(signals.plan.block.terms) * p
    effects = dense(
        system, signals.system_map.entries("components"), rows, (size, system.n_extended)
    )
    signal = dense(system, system.Z, rows, (p, system.n_extended))[:, series]
    noise = signals.noise("noise", size, rows)[:, series::p]
    has_share = (noise[:, term] > 0) & ~np.isnan(signals.data.y[rows, series])
    shares = np.zeros(len(rows))
    shares[has_share] = noise[has_share, term] / noise[has_share].sum(axis=1)
    return effects[:, term * p + series] - shares[:, None] * signal, shares


def _with_observed_component(
    system: NumericSystem, p: int, series: int, row: int, loadings: np.ndarray
) -> NumericSystem:
    """The system about zero, whose parameters are the means of its observations. One more series
    follows the p of the data: it sees the component once, with noise of the size of its series'."""
    n, constant, size = len(system.y), system.n_extended, system.difference_var[series]
    n_means, columns = (p + 1) * n, np.flatnonzero(loadings).tolist()
    values = np.insert(system.values, _FIRST_FREE, np.zeros(n_means))

    def moved(entries: np.ndarray, by_series: bool = False) -> np.ndarray:
        entries = entries.copy()
        entries["at"] += np.where(entries["at"] >= _FIRST_FREE, n_means, 0)
        if by_series:
            entries["row"] += entries["row"] >= p
        return entries

    def joined(entries: np.ndarray, added: list[tuple[int, int, int, int]]) -> np.ndarray:
        whole = np.concatenate([moved(entries, by_series=True), np.array(added, entries.dtype)])
        return whole[np.argsort(whole["row"], kind="stable")]

    added = [(p, column, len(values) + k, 0) for k, column in enumerate(columns, 1)]
    added += [(i, constant, _FIRST_FREE + i * n, 1) for i in range(p + 1)]
    Z = joined(system.Z[system.Z["col"] != constant], added)
    H = joined(system.H, [(p, p, len(values), 0)])
    H["col"] = H["row"]
    y = np.insert(0 * system.y, p, np.nan, axis=1)
    y[row, p] = np.sqrt(size)
    return system.replace(
        y=np.ascontiguousarray(y),
        values=np.concatenate([values, [size], loadings[columns]]),
        n_dependent=_FIRST_FREE + n_means,
        T=moved(system.T[system.T["col"] != constant]),
        Q=moved(system.Q),
        G=moved(system.G),
        Z=Z,
        Z_starts=Z["row"].searchsorted(np.arange(y.shape[1] + 1)),
        H=H,
        mean=np.zeros_like(system.mean),
        loading_scale=np.insert(system.loading_scale, p, system.loading_scale[series], axis=0),
        difference_var=np.insert(system.difference_var, p, size),
    )
