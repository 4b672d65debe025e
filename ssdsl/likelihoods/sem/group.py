"""The full-information likelihood of one group of an SEM, which never forms Var(y).

With u = (ζ, ε) the equations read A η + u = r, where A = [B − I; Λ] and r = (−Γx, y − τx).
For K = [[Ω, A], [A′, 0]] and K (w, η̂) = (r, 0):

    log|Var y| = log|K| − 2 log|I − B|        (y − μ)′ Var(y)⁻¹ (y − μ) = w′ Ω w

η̂ is E[η | y], and its variance is minus the last diagonal block of K⁻¹.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ssdsl.backends.system import LOG_2PI
from ssdsl.errors import Infeasible, listing
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import Batch, batches, split
from ssdsl.optimize.objective import Evaluation, Objective

_LARGEST_DENSE = 150
_LARGEST_SINGULAR = 1000  # the size up to which a null space is sought
_COLUMNS_AT_ONCE = 128


class Singular(Exception):
    """A matrix of the batch has no inverse."""


class DenseFactors:
    """The inverses of small matrices, computed together."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.logdet = np.linalg.slogdet(matrices)[1]
        if not np.isfinite(self.logdet).all():
            raise Singular
        self._inverse = np.linalg.inv(matrices)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._inverse @ right

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._inverse[:, rows, columns]


class SparseFactors:
    """A sparse LU factorisation of each large matrix."""

    def __init__(self, matrices: "Saddles") -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._size, self._factors = matrices.size, []
        for entries in matrices.entries:
            matrix = csc_array((entries, matrices.where), shape=(self._size, self._size))
            try:
                self._factors.append(splu(matrix))
            except RuntimeError:
                raise Singular from None
        self.logdet = np.log(np.abs([lu.U.diagonal() for lu in self._factors])).sum(axis=1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return np.array([lu.solve(part) for lu, part in zip(self._factors, right, strict=True)])

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        needed, rank = np.unique(columns, return_inverse=True)
        inverse = np.empty((len(self._factors), len(rows)))
        for first in range(0, len(needed), _COLUMNS_AT_ONCE):
            some = needed[first : first + _COLUMNS_AT_ONCE]
            wanted = (rank >= first) & (rank < first + len(some))
            units = (np.arange(self._size) == some[:, None]).T.astype(float)
            for target, lu in zip(inverse, self._factors, strict=True):
                target[wanted] = lu.solve(units)[rows[wanted], rank[wanted] - first]
        return inverse


class Saddles:
    """Equilibrated matrices with one pattern. `observed` are the rows of the measurements."""

    def __init__(
        self, entries: np.ndarray, where: tuple[np.ndarray, np.ndarray], size: int, observed: slice
    ) -> None:
        self.entries, self.where, self.size, self._observed = entries, where, size, observed
        self.null_spaces: dict[int, np.ndarray] = {}

    @cached_property
    def _dense(self) -> np.ndarray:
        count, cells = len(self.entries), self.size**2
        places = self.where[0] * self.size + self.where[1] + cells * np.arange(count)[:, None]
        flat = np.bincount(places.ravel(), self.entries.ravel(), count * cells)
        return flat.reshape(count, self.size, self.size)

    def factored(self, is_regular: bool) -> DenseFactors | SparseFactors:
        """The factors of the matrices; those for Var(y) + N N′ if Var(y) has the null space N."""
        try:
            is_small = self.size <= _LARGEST_DENSE
            factors = DenseFactors(self._dense) if is_small else SparseFactors(self)
            if is_regular or not self._nearly_singular(factors).any():
                return factors
            if self.size > _LARGEST_SINGULAR:
                raise Singular
        except Singular:
            if is_regular or self.size > _LARGEST_SINGULAR:
                raise
        roots, vectors = np.linalg.eigh(self._dense)
        null = np.abs(roots) < 1e-14 * np.abs(roots).max(axis=1, keepdims=True)
        for group in np.flatnonzero(null.any(axis=1)).tolist():
            basis, lengths, _ = np.linalg.svd(vectors[group, self._observed][:, null[group]], False)
            self.null_spaces[group] = basis = basis[:, lengths > 1e-6]
            self._dense[group, self._observed, self._observed] += basis @ basis.T
        return DenseFactors(self._dense)

    def _nearly_singular(self, factors: DenseFactors | SparseFactors) -> np.ndarray:
        """Whether Var(y)⁻¹ blows up a vector of no special direction."""
        probe = np.zeros((len(self.entries), self.size, 1))
        probe[:, self._observed, 0] = np.sin(np.arange(1, self.size + 1) ** 2)[self._observed]
        return ~(np.abs(factors.solve(probe)[:, self._observed]).max(axis=(1, 2)) < 1e11)


class Solved:
    """The saddle-point systems of one batch at some parameters. Arrays have a row by group."""

    def __init__(self, numeric: Numeric, batch: Batch, theta: np.ndarray) -> None:
        self.numeric, self.batch, self.theta = numeric, batch, theta
        self.values = values = numeric.values(theta, batch.inputs)
        m, n = numeric.m, numeric.n_equations
        sizes = numeric.sizes(values)
        # K is equilibrated as D K D. A missing cell has 0 in D, and 1 on the diagonal.
        self.scale = np.tile(np.concatenate([1 / sizes, sizes[:m]]), (len(batch.seen), 1))
        self.scale[:, m:n] *= batch.seen
        saddles = self._saddles()
        try:
            self.factors = saddles.factored(numeric.has_independent_noise(values))
        except Singular:
            raise Infeasible(
                "Var(y) is singular, and too large or ill-conditioned for the singular normal "
                "density. Give the observed variables positive variances in eps_cov."
            ) from None
        right = self.scale[:, :, None] * self._right()
        solution = self.factors.solve(right)
        self.z = self.scale[:, :, None] * solution
        self.ranks = batch.seen.sum(axis=1)
        self.logdets = self.factors.logdet + 2 * batch.seen @ np.log(sizes[m:])
        for _, places in numeric.loops:
            self.logdets -= 2 * np.linalg.slogdet(values[:, places])[1].sum(axis=1)
        for group, null in saddles.null_spaces.items():
            self._require_support(null, solution[group, m:n], right[group])
            self.ranks[group] -= null.shape[1]
            # The pseudo-determinant, unlike the determinant, does not scale variable by variable.
            self.logdets[group] += _log_gram(null / sizes[m:, None])
        rows, columns, places = numeric.errors
        self.quads = (values[:, places, None] * self.z[:, rows] * self.z[:, columns]).sum(axis=1)

    def _saddles(self) -> Saddles:
        rows, columns, places = self.numeric.saddle
        m, n = self.numeric.m, self.numeric.n_equations
        entries = self.values[:, places] * self.scale[:, rows] * self.scale[:, columns]
        where = np.append(rows, np.arange(m, n)), np.append(columns, np.arange(m, n))
        return Saddles(np.hstack([entries, ~self.batch.seen]), where, n + m, slice(m, n))

    def _right(self) -> np.ndarray:
        numeric, batch, (rows, columns, places) = self.numeric, self.batch, self.numeric.effects
        right = np.zeros((*self.scale.shape, batch.y.shape[2]))
        right[:, numeric.m : numeric.n_equations] = batch.y
        terms = self.values[:, places, None] * batch.x[:, columns]
        _add_at(right, rows, -terms)
        return right

    def _require_support(self, null: np.ndarray, w: np.ndarray, right: np.ndarray) -> None:
        stray = np.abs(null @ (null.T @ w)).max(axis=1)
        if stray.max() > 1e-6 + 1e-9 * np.abs(right).max():
            tied = np.flatnonzero(stray > 1e-3 * stray.max())
            raise Infeasible(
                "Var(y) is singular, and the data break the exact relation that it implies for "
                f"{listing(self.numeric.form.observed[i] for i in tied)}. Their density is zero; "
                "give them positive variances in eps_cov."
            )

    def gradient(self) -> np.ndarray:
        """The gradient of −(logdet + quad) / 2: d logdet = tr K⁻¹dK, d quad = 2z′dr − z′dK z."""
        numeric, z, counts = self.numeric, self.z, self.batch.counts[:, None]
        total = np.zeros((len(z), len(numeric.expressions)))
        rows, columns, places = (
            x[numeric.is_dependent[numeric.saddle.places]] for x in numeric.saddle
        )
        inverse = self._inverse_at(rows, columns)
        by_entry = (z[:, rows] * z[:, columns]).sum(axis=2) - counts * inverse
        _add_at(total, places, by_entry / 2)
        rows, columns, places = numeric.effects
        by_entry = (z[:, rows] * self.batch.x[:, columns]).sum(axis=2)
        _add_at(total, places, by_entry)
        for _, places in numeric.loops:
            inverse = np.linalg.inv(self.values[:, places]).swapaxes(2, 3)
            _add_at(total, places, counts[:, :, None, None] * inverse)
        inputs = list(self.batch.inputs.T)
        return numeric.function.pull_back(total.T if inputs else total.sum(0), self.theta, inputs)

    def _inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.factors.inverse_at(rows, columns) * self.scale[:, rows] * self.scale[:, columns]

    def latent_variances(self) -> np.ndarray:
        at = self.numeric.n_equations + np.arange(self.numeric.m)
        return np.maximum(-self._inverse_at(at, at), 0)


def _add_at(target: np.ndarray, columns: np.ndarray, terms: np.ndarray) -> None:
    """target[:, columns] += terms, where a column may come several times."""
    np.add.at(target, (slice(None), columns), terms)  # type: ignore[arg-type]


def _log_gram(columns: np.ndarray) -> float:
    """log|X′X|; QR is accurate for rows of very unequal size if the largest come first."""
    ordered = columns[np.argsort(-np.abs(columns).max(axis=1, initial=0))]
    return 2 * np.log(np.abs(np.diag(np.linalg.qr(ordered).R))).sum()


class GroupLikelihood(Likelihood):
    """The likelihood of one form on some rows of a sample, each of which counts `weight` times.
    With a `rank`, it refuses points at which the data's covariance has another."""

    def __init__(
        self,
        numeric: Numeric,
        values: np.ndarray,
        clusters: np.ndarray | None = None,
        weight: float = 1.0,
        rank: int | None = None,
    ) -> None:
        self.numeric, self.form, self.values = numeric, numeric.form, values
        self.space, self.clusters, self.weight, self._rank = self.form.space, clusters, weight, rank
        self.x, self.y, self.inputs = split(self.form, values)
        self.seen = self.y == self.y
        cells = int(np.count_nonzero(self.seen))
        self.is_complete = cells == self.y.size
        self.is_used = np.ones(len(values), bool) if self.is_complete else self.seen.any(axis=1)
        rows = int(np.count_nonzero(self.is_used))
        self.nobs, self.n_rows = round(weight * cells), round(weight * rows)

    def of_rank(self, rank: int) -> "GroupLikelihood":
        return GroupLikelihood(self.numeric, self.values, self.clusters, self.weight, rank)

    @cached_property
    def known_x(self) -> np.ndarray:
        """x with zeros in its gaps, on which no observed cell depends."""
        return np.where(self.x == self.x, self.x, 0)

    @cached_property
    def moments(self) -> list[Batch]:
        return list(batches(self.form, self.values, compressed=True, weight=self.weight))

    @cached_property
    def n_patterns(self) -> int:
        return sum(len(batch.blocks) for batch in self.moments)

    @cached_property
    def n_clusters(self) -> int:
        if self.clusters is None:
            return self.n_rows
        return len(np.unique(self.clusters[self.is_used]))

    def by_cluster(self, by_row: np.ndarray) -> np.ndarray:
        """Terms whose products estimate the covariance of the rows' total: the rows, or else the
        sums of the C clusters times √(C / (C − 1))."""
        if self.clusters is None:
            return by_row
        order = np.argsort(self.clusters, kind="stable")
        firsts = np.unique(self.clusters[order], return_index=True)[1]
        return np.add.reduceat(by_row[order], firsts) / (1 - 1 / self.n_clusters) ** 0.5

    @cached_property
    def _rows(self) -> list[Batch]:
        return list(batches(self.form, self.values, compressed=False))

    def _solved(self, groups: list[Batch], theta: np.ndarray) -> Iterator[Solved]:
        space = self.form.space
        if (outside := (theta < space.lower) | (theta > space.upper)).any():
            raise Infeasible(space.complaint(outside.argmax(), theta))
        for batch in groups:
            with np.errstate(all="ignore"):
                solved = Solved(self.numeric, batch, theta)
            if not np.isfinite(solved.logdets.sum() + solved.quads.sum()):
                raise Infeasible("The likelihood overflows at these parameters.")
            yield solved

    def _value(self, each: Iterable[Solved]) -> tuple[float, int]:
        """The log-likelihood, and the rank of the data's covariance."""
        rank, deviance = 0, 0.0
        for solved in each:
            rank += round(solved.batch.counts @ solved.ranks)
            deviance += float(solved.batch.counts @ solved.logdets + solved.quads.sum())
        if self._rank not in (None, rank):
            raise Infeasible("Densities in different dimensions do not compare.")
        return -(rank * LOG_2PI + deviance) / 2, rank

    def value(self, theta: np.ndarray) -> float:
        return self._value(self._solved(self.moments, theta))[0]

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        solved = list(self._solved(self.moments, theta))
        return Evaluation(self._value(solved)[0], np.sum([x.gradient() for x in solved], axis=0))

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return Objective.cost + self.n_patterns * (self.numeric.n_equations + self.numeric.m) ** 3

    def rank(self, theta: np.ndarray) -> int:
        """The rank of the covariance of all the observed cells."""
        return self._value(self._solved(self.moments, theta))[1]

    def why_unbounded(self, names: list[str]) -> str:
        return (
            f"The likelihood grows without bound as {listing(names)} vanishes, and has no maximum: "
            "the model can fit some observations exactly. Fix that variance, or drop a column that "
            "is constant or duplicates others."
        )

    def by_row(self, theta: np.ndarray) -> np.ndarray:
        """The log-likelihood of each row."""
        loglikes = np.empty(len(self.y))
        for solved in self._solved(self._rows, theta):
            terms = solved.quads + (solved.ranks * LOG_2PI + solved.logdets)[:, None]
            for rows, term in zip(solved.batch.members, terms, strict=True):
                loglikes[rows] = -term[: len(rows)] / 2
        return loglikes

    @cached_property
    def _leading_columns(self) -> list["GroupLikelihood"]:
        """The likelihoods of the first observed column, of the first two, and so on."""
        likelihoods, q, p = [], self.x.shape[1], self.y.shape[1]
        for last in np.flatnonzero(self.seen.any(axis=0)):
            values = self.values.copy()
            values[:, q + last + 1 : q + p] = np.nan
            likelihoods.append(GroupLikelihood(self.numeric, values))
        return likelihoods

    def by_cell(self, theta: np.ndarray) -> np.ndarray:
        """The log-density of each cell given those before it in its row."""
        return np.diff([part.by_row(theta) for part in self._leading_columns], 1, 0, 0).ravel()

    def latent(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of η given each row."""
        mean, var = np.empty((2, len(self.y), self.numeric.m))
        for solved in self._solved(self._rows, theta):
            means, variances = solved.z[:, self.numeric.n_equations :], solved.latent_variances()
            for group, rows in enumerate(solved.batch.members):
                mean[rows], var[rows] = means[group, :, : len(rows)].T, variances[group]
        is_empty = np.isnan(np.hstack([self.x, self.inputs])).any(axis=1) & ~self.seen.any(axis=1)
        mean[is_empty], var[is_empty] = np.nan, np.inf
        return mean, var
