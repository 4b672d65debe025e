"""Random draws: of states given the data, and of whole data sets."""

from typing import Any

import numpy as np

from ssdsl.backends.system import entry_values
from ssdsl.compiled.vectors import kernel
from ssdsl.errors import ModelError, hint
from ssdsl.lowering.lowered import Gather, Lowered
from ssdsl.results.inference import ALL, Inference
from ssdsl.symbolic.symbols import finite_number

_MOST_DRAWN = 10**9  # values in one call


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(f"`seed` must be a whole number or a numpy Generator: {error}") from None


def _powers(cov: np.ndarray, sizes: np.ndarray, power: float) -> np.ndarray:
    """R with R R′ = cov (power ½) or a generalised inverse (−½), for a batch of matrices."""
    sizes = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(cov / sizes[:, :, None] / sizes[:, None])
    kept = values > 1e-11
    scales = np.where(sizes < np.inf, sizes, 0) if power > 0 else 1 / sizes
    return scales[:, :, None] * vectors * (kept * np.where(kept, values, 1) ** power)[:, None]


def _sizes(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))


def smoothed_draws(inference: Inference, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws the unknowns, and then the states forward in time: given the data they are Markov."""
    system, (columns, cov, vague) = inference.system, inference.smoothed.states
    if (size := draws * columns.shape[0] * columns.shape[1]) > _MOST_DRAWN:
        raise ModelError(
            f"{draws:,} draws hold {size:,} values, and the limit is {_MOST_DRAWN:,}. Draw them in "
            "several calls, with different seeds."
        )
    m, n_own, lag_cov = system.n_states, system.diffuse.shape[1], inference.smoothed.lag_cov
    sizes = np.broadcast_to(_sizes(cov).max(axis=0), cov.shape[:2])
    inverse_root = _powers(np.roll(cov, 1, axis=0), sizes, -0.5)
    carried = lag_cov @ inverse_root
    gain, fresh = carried @ inverse_root.swapaxes(1, 2), cov - carried @ carried.swapaxes(1, 2)
    root = _powers(fresh, sizes, 0.5)
    paths = np.empty((len(cov), columns.shape[1], draws))
    xi = np.vstack([rng.standard_normal((system.n_unknowns, draws)), np.ones(draws)])
    for first, end in zip(system.chains, system.chains[1:], strict=False):
        xi[:n_own], nu = rng.standard_normal((n_own, draws)), np.zeros((m, draws))
        paths[first:end] = columns[first:end] @ (xi * np.append(~vague[first], True)[:, None])
        for step in range(first, end):
            nu = gain[step] @ nu + root[step] @ rng.standard_normal((m, draws))
            paths[step, :m] += nu
    rows = inference.period_rows
    found = _declared_states(inference.lowered, paths, inference.step_of, rows)
    found[np.isinf(inference.states(rows, ALL).var)] = np.nan
    return np.ascontiguousarray(np.moveaxis(found, 2, 0))


def _declared_states(
    lowered: Lowered, paths: np.ndarray, step_of: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The model's own states in these rows, from extended states by step."""
    plan, size = lowered.program.plan, lowered.structure.block.n_states
    column = np.array([plan.column[i] for i in range(size)], int)
    found = paths[step_of[rows][:, None], column]
    if shared := [i for i in plan.shared if i < size]:
        twins = step_of[lowered.stream.n_given + lowered.data.period[rows]]
        found[:, shared] = paths[twins[:, None], column[shared]]
    return found


@kernel
def _advance(
    T: np.ndarray, values: np.ndarray, steps: np.ndarray, chains: np.ndarray, paths: np.ndarray
) -> None:
    """x[step] += T x[step-1], in each chain after its first step."""
    for chain in range(len(chains) - 1):
        for step in range(chains[chain] + 1, chains[chain + 1]):
            for index in range(len(T)):
                e = T[index]
                paths[step, e.row] += values[e.at + e.stride * steps[step]] * paths[step - 1, e.col]


class Simulation:
    """One draw of a model on the rows of some data."""

    def __init__(
        self, lowered: Lowered, theta: np.ndarray, rng: np.random.Generator, initial: Any
    ) -> None:
        self._lowered, self._rng = lowered, rng
        self._system = system = lowered.at(theta).system
        self._step_of = system.step_of(np.arange(lowered.n_rows))
        self._paths = np.zeros((len(system.period), system.n_extended + 1))
        self._paths[:, -1] = 1
        self._disturb()
        self._begin(initial)
        if lowered.program.plan.shared:
            self._run(system.chains[-2:])
            self._hand_over_shared()
        self._run(system.chains[: len(lowered.data.bounds)])

    def _disturb(self) -> None:
        system = self._system
        shocked, rows = (
            np.unique(system.Q["row"]),
            system.steps[: -1 if system.Q["stride"].any() else 1],
        )
        Q = Gather.of(system.Q, shocked, shocked, rows).read(system.values)
        noise = self._rng.standard_normal((len(self._paths), len(shocked)))
        self._paths[:, shocked] = np.einsum("...ij,...j->...i", _powers(Q, _sizes(Q), 0.5), noise)

    def _begin(self, initial: Any) -> None:
        system, m, names = self._system, self._system.n_states, self._lowered.structure.block.states
        firsts, column = system.chains[:-1], self._lowered.program.plan.column
        noise = self._rng.standard_normal((len(firsts), m, 1))
        self._paths[firsts, :m] = (
            system.mean + (_powers(system.cov, _sizes(system.cov), 0.5) @ noise)[..., 0]
        )
        if initial is not None and not hasattr(initial, "items"):
            raise ModelError(f"`initial` must map state names to first values, not {initial!r}.")
        for name, value in () if initial is None else initial.items():
            if name not in names:
                raise ModelError(f"`initial` names the unknown state {name!r}. {hint(name, names)}")
            at = column[names.index(name)]
            self._paths[firsts if at < m else slice(None), at] = finite_number(value, repr(name))

    def _run(self, chains: np.ndarray) -> None:
        _advance(self._system.T, self._system.values, self._system.steps, chains, self._paths)

    def _hand_over_shared(self) -> None:
        plan, system = self._lowered.program.plan, self._system
        twins = system.chains[-2] + system.period
        for unknown, state in zip(plan.drifting, plan.carried, strict=True):
            self._paths[:, plan.column[unknown]] = self._paths[twins, plan.column[state]]

    def series(self) -> np.ndarray:
        """The observations, by row. They are NaN where an input has no value."""
        system, lowered, (n, p) = self._system, self._lowered, self._lowered.data.y.shape
        rows, Z = np.arange(n), system.Z[system.Z["row"] < p]
        y = np.sqrt(entry_values(system, system.H[:p], rows)) * self._rng.standard_normal((n, p))
        for at, (series, place, _, _) in enumerate(Z.tolist()):
            loading = entry_values(system, Z[at : at + 1], rows)[:, 0]
            y[:, series] += loading * self._paths[self._step_of[:n], place]
        for absent in lowered.stream.unknown.values():
            y[absent] = np.nan
        span = lowered.data.span
        return y if span is None else _aggregated(y, span, lowered.data.aggregate)

    def states(self, rows: np.ndarray) -> np.ndarray:
        return _declared_states(self._lowered, self._paths, self._step_of, rows)


def _aggregated(y: np.ndarray, span: np.ndarray, aggregate: str) -> np.ndarray:
    """The sum or mean over each cell's span; NaN where it has none."""
    total = np.where(span > 0, y, np.nan)
    for lag in range(1, span.max()):
        total[lag:] += np.where(span[lag:] > lag, y[:-lag], 0)
    return total / span if aggregate == "mean" else total
