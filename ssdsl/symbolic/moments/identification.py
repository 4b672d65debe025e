"""Which parameters the autocovariances pin down, from the rank of the spectrum's Jacobian.

The spectrum comes from the system's matrices, so no closed form is needed. The rank is judged
against an estimate of each entry's rounding error, so neither units nor a pole's height matter.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from ssdsl.errors import ModelError
from ssdsl.memo import remembered
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.moments.dynamics import StochasticPart, dynamics_of
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.stability import can_be_stable
from ssdsl.symbolic.symbols import Param, symbols_in, symbols_of

_POINTS = 3  # the rank is the same almost everywhere, but can be hard to see at one point
_DRAWS = 50
_SPARE_FREQUENCIES = 4
_JITTER = 1e-14  # moves the entries as rounding would, but far enough to measure
_LEAST_SIGNAL = 100  # a singular value that counts, in units of the rounding error
_LEAST_PART = 0.1  # a parameter with this share of a flat direction is always named
_SWEEPS = 3  # of scaling the rows and then the columns
_MOST_ELIMINATED = 100  # parameters; elimination is far slower than singular values
_COPIES = 3  # of a matrix, each with its own errors
_LARGEST_GROUP = 16  # states; the poles of a longer recursion are too many to visit
_CROWDED = 0.1  # poles this close, in radians, look alike from most frequencies
_BESIDE = 1e-2  # the distance from a pole off the circle, as a share of its own size
_SAME_POLE = 1e-9
_SCATTER = (1e-7, 1e-5)  # how far rounding moves two copies of a pole apart, and more than two
# The spectrum is evaluated at these powers of the gap between two poles away from them.
_POWERS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2])


@attrs.frozen(repr=False)
class Identification:
    """Whether the autocovariances pin down the parameters, locally and at almost all values.

    `unidentified` names those that can move without changing the moments. `unchecked` names
    those that enter only the mean or the start, of which autocovariances say nothing.
    """

    unidentified: tuple[str, ...]
    unchecked: tuple[str, ...] = ()
    restrictions_needed: int = 0

    @property
    def identified(self) -> bool:
        """Whether no parameter is unidentified."""
        return not self.unidentified

    def __repr__(self) -> str:
        lines = ["Identified: the moments pin down the parameters."]
        if self.unidentified:
            lines = [
                f"Not identified: the moments do not pin down {', '.join(self.unidentified)}.",
                f"Fix or tie {self.restrictions_needed} of them, with `restrict`.",
            ]
        if self.unchecked:
            lines.append(
                f"Not checked (only in the mean or the start): {', '.join(self.unchecked)}."
            )
        return "\n".join(lines)


@remembered
def identify(block: Block) -> Identification:
    """The parameters of a time-invariant block that its second moments leave open."""
    dynamics, space = dynamics_of(block), space_of(block)
    present = symbols_of(dynamics.entries)
    checked = [at for at, param in enumerate(space.params) if param in present]
    unchecked = tuple(param.name for param in space.params if param not in present)
    if not checked:
        return Identification((), unchecked)
    params = [space.params[at] for at in checked]
    spectrum = _Spectrum(dynamics, params)
    rng, flat = np.random.default_rng(0), list[np.ndarray]()
    for draw in range(_DRAWS):
        theta = [_draw(space.params[k], space.lower[k], space.upper[k], draw, rng) for k in checked]
        # A frequency may fall on a pole.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            derivatives = spectrum.jacobian(np.array(theta), rng, near_poles=bool(flat))
            if derivatives is not None and np.isfinite(derivatives).all():
                flat.append(_flat_directions(*derivatives))
                if len(flat[-1]) and len(params) <= _MOST_ELIMINATED:
                    flat[-1] = min(flat[-1], _by_elimination(*derivatives, rng), key=len)
        if len(flat) == _POINTS or (flat and not len(flat[-1])):
            break
    if not flat:
        raise ModelError("No values with finite moments were found. Give the `Param`s bounds.")
    fewest = min(map(len, flat))
    moves = np.vstack([x for x in flat if len(x) == fewest]).sum(axis=0)
    names = tuple(param.name for param in itertools.compress(params, moves))
    return Identification(names, unchecked, fewest)


def _draw(param: Param, lower: float, upper: float, draw: int, rng: np.random.Generator) -> float:
    """A random value within the bounds. Every second draw lies near the user's start."""
    share = rng.uniform(0.2, 0.8)
    if param.start and draw % 2 and lower < (near := param.start * (0.9 + share / 5)) < upper:
        return near
    if np.isfinite(lower):
        return lower + share * min(upper - lower, max(1, 4 * abs(lower)))
    if np.isfinite(upper):
        return upper - share
    return share if rng.random() < 0.5 else -share


class _Spectrum:
    """u′ Z G cov G* Z′ v, with G = (I − T z)⁻¹, at random z and random u, v.

    G* is G′ at 1/z, so the function is rational, and z may leave the unit circle for a pole.
    """

    def __init__(self, dynamics: StochasticPart, params: Sequence[Param]) -> None:
        self._dynamics, self._n_params = dynamics, len(params)
        distinct = {x: k for k, x in enumerate(dict.fromkeys(dynamics.entries))}
        self._function = Function(list(distinct), params)
        self._which = np.array([distinct[x] for x in dynamics.entries])
        matrices = (dynamics.T, dynamics.Z, dynamics.cov)
        self._cells = [np.array(list(matrix), int).reshape(-1, 2).T for matrix in matrices]
        self._ends = np.cumsum([len(matrix) for matrix in matrices])[:-1]
        self._n_series = 1 + self._cells[1][0].max(initial=0)
        self._size = len(dynamics.owners)
        self._place = {cell: at for at, cell in enumerate(dynamics.T)}

    def jacobian(
        self, theta: np.ndarray, rng: np.random.Generator, near_poles: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The derivatives by the parameters, and their errors. None if the model has no value."""
        values = self._function(theta)[self._which]
        slopes = self._function.jacobian(theta)[self._which]
        if not np.isfinite(values).all():
            return None
        count = self._n_params + self._n_params // 4 + _SPARE_FREQUENCIES
        omega = (np.arange(count) + rng.uniform(0.1, 0.9, count)) * np.pi / count
        z = np.exp(1j * omega)
        if near_poles:
            poles = self._poles(values)
            crowded = np.exp(1j * self._near_crowded_poles(poles, rng))
            z = np.concatenate([z, crowded, self._near_inner_poles(poles, rng)])
        mixes = rng.normal(size=(len(z), self._n_series, 2))
        jittered = values * (1 + _JITTER * rng.normal(size=len(values)))
        by_entry = self._by_entry(values, z, mixes)
        rounding = np.abs(self._by_entry(jittered, z, mixes) - by_entry)
        by_entry = np.vstack([by_entry, *self._by_deterministic_cycles(values, z)])
        error = _JITTER * np.abs(by_entry)
        error[: len(z)] += rounding
        jacobian, error = by_entry @ slopes, error @ np.abs(slopes)
        return np.vstack([jacobian.real, jacobian.imag]), np.vstack([error, error])

    def _by_entry(self, values: np.ndarray, z: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """The derivatives at each z by the entries of T, Z and cov."""
        (T, Z, cov), (in_T, in_Z, in_cov) = np.split(values, self._ends), self._cells
        loadings, shocks = np.zeros((self._n_series, self._size)), np.zeros((self._size,) * 2)
        loadings[tuple(in_Z)], shocks[tuple(in_cov)] = Z, cov
        G, mirrored = (_Resolvent(in_T, T, self._size, at) for at in (z, 1 / z))
        a = G.times(mixes[..., 0] @ loadings, transposed=True)
        b = mirrored.times(mixes[..., 1] @ loadings, transposed=True)
        x, y = G.times(b @ shocks), mirrored.times(a @ shocks)
        (i, j), (s, k), z = in_T, in_Z, z[:, None]
        by_T = z * a[:, i] * x[:, j] + b[:, i] * y[:, j] / z
        by_Z = mixes[:, s, 0] * x[:, k] + mixes[:, s, 1] * y[:, k]
        return np.hstack([by_T, by_Z, a[:, in_cov[0]] * b[:, in_cov[1]]])

    def _by_deterministic_cycles(self, values: np.ndarray, z: np.ndarray) -> Iterator[np.ndarray]:
        """The derivatives of log det(I − T z) for the unstable states that no shock reaches.

        Such states are missing from the spectrum, and show only in the differencing operator.
        """
        dynamics = self._dynamics
        quiet = dynamics.started - sparse.reachable({i for i, _ in dynamics.cov}, dynamics.T)
        if not any(symbols_in(x) for (i, _), x in dynamics.T.items() if i in quiet):
            return
        quiet &= sparse.reachable({j for _, j in dynamics.Z}, sparse.transpose(dynamics.T))
        rows = np.zeros((len(z), len(values)), complex)
        for group in sparse.strong_groups(sorted(quiet), dynamics.T):
            part = sparse.submatrix(dynamics.T, group, group)
            if any(map(symbols_in, part.values())) and not can_be_stable(part, len(group)):
                step = z[:, None, None] * self._transition(values, group)
                inverse = np.linalg.inv(np.eye(len(group)) - step)
                for i, j in part:
                    rows[:, self._place[group[i], group[j]]] = -z * inverse[:, j, i]
        yield rows

    def _poles(self, values: np.ndarray) -> np.ndarray:
        means = [np.zeros(0, complex)]
        for group in sparse.strong_groups(range(self._size), self._dynamics.T):
            if len(group) <= _LARGEST_GROUP:
                poles = np.linalg.eigvals(self._transition(values, group))
                copies = np.abs(poles[:, None] - poles) < _SCATTER[len(group) > 2]
                means.append(copies @ poles / copies.sum(axis=1))
        return np.concatenate(means)

    def _near_inner_poles(self, poles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points that tell many autoregressions apart. From the circle they all look smooth."""
        away = (np.abs(np.abs(poles) - 1) > _BESIDE) & (np.abs(poles) > _BESIDE) & (poles.imag >= 0)
        chosen = np.repeat(poles[away][: self._n_params], 2)
        return (1 + _BESIDE * np.exp(2j * np.pi * rng.random(len(chosen)))) / chosen

    def _near_crowded_poles(self, poles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Frequencies that tell a long season's harmonics from each other and from a trend."""
        ordered = np.sort([0.0, *np.abs(np.angle(poles[np.abs(poles) > 1 - _CROWDED]))])
        gaps = np.diff(ordered)
        crowded = np.flatnonzero((gaps > _SAME_POLE) & (gaps < _CROWDED))
        crowded = crowded[np.argsort(gaps[crowded], kind="stable")][: 4 * self._n_params]
        distances = gaps[crowded, None] ** _POWERS
        distances *= rng.uniform(0.3, 0.7, distances.shape)
        between = ordered[crowded, None] + distances[:, _POWERS >= 1]
        return np.concatenate([between.ravel(), (ordered[crowded + 1, None] + distances).ravel()])

    def _transition(self, values: np.ndarray, group: Sequence[int]) -> np.ndarray:
        place = self._place
        rows = [[values[place[i, j]] if (i, j) in place else 0 for j in group] for i in group]
        return np.array(rows)


def _flat_directions(jacobian: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each direction in which nothing changes, which parameters it moves."""
    for _, axis in itertools.product(range(_SWEEPS), (0, 1)):
        largest = error.max(axis=axis, keepdims=True)
        scale = np.where(largest > 0, largest, 1)
        jacobian, error = jacobian / scale, error / scale
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    rank = np.count_nonzero(singular > _LEAST_SIGNAL)
    blur = _LEAST_SIGNAL / singular[rank - 1] if rank else 0
    return np.abs(directions[rank:]) > min(blur, _LEAST_PART)


def _by_elimination(
    jacobian: np.ndarray, error: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The flat directions by Gauss–Jordan elimination, for entries that no scaling evens out.

    Copies with errors go through the same steps, and show which entries are more than rounding.
    """
    copies = np.stack([jacobian, *jacobian + error * rng.normal(size=(_COPIES, *error.shape))])
    pivots: dict[int, int] = {}  # columns by row
    # A large term can round all the copies alike, so the largest that an entry has met counts too.
    largest = np.abs(jacobian)
    while True:
        spread = np.abs(copies[1:] - copies[0]).max(axis=0)
        rounding = np.maximum(spread, np.finfo(float).eps * largest)
        signal = np.abs(copies[0]) / np.maximum(rounding, np.finfo(float).tiny)
        left = signal.copy()
        left[list(pivots)] = 0
        row, column = map(int, np.unravel_index(left.argmax(), left.shape))
        if not left[row, column] > _LEAST_SIGNAL:
            break
        pivot_row = copies[:, row] / copies[:, row, column, None]
        terms = copies[:, :, column, None] * pivot_row[:, None]
        largest = np.maximum(largest, np.abs(terms[0]))
        largest[row] /= abs(copies[0, row, column])
        copies -= terms
        copies[:, row], pivots[row] = pivot_row, column
    moves = np.eye(jacobian.shape[1], dtype=bool)
    moves[:, list(pivots.values())] = signal[list(pivots)].T > _LEAST_SIGNAL
    return np.delete(moves, list(pivots.values()), axis=0)


class _Resolvent:
    """(I − T z)⁻¹ at many points z, which multiplies arrays of shape (points, states).

    `cells` holds the rows and columns of T's non-zero `values`.
    """

    def __init__(self, cells: np.ndarray, values: np.ndarray, size: int, z: np.ndarray) -> None:
        from scipy.sparse import csc_array, identity  # slow to import
        from scipy.sparse.linalg import splu

        rows, columns = (cells[:, None] + size * np.arange(len(z))[:, None]).reshape(2, -1)
        total = size * len(z)
        steps = csc_array((np.outer(z, values).ravel(), (rows, columns)), (total, total))
        try:
            self._factors = splu(identity(total, format="csc") - steps)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def times(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        stacked = right.ravel().astype(complex)
        return self._factors.solve(stacked, "T" if transposed else "N").reshape(right.shape)
