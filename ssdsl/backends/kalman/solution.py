"""The Kalman backend's answer to a numeric system."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman import backward, forward, replay
from ssdsl.backends.kalman.backward import NO_OUTPUT, NO_SCORE, Goal, Output
from ssdsl.backends.kalman.unknowns import Unknowns, nothing_known
from ssdsl.backends.system import Gradient, Moments, NumericSystem, Smoothed, is_live
from ssdsl.compiled.vectors import Array, padded

# The backward pass divides by F. For an exact cell this share of a typical variance stands in,
# which balances the bias against the rounding.
_FLOOR = 1e-9
_STRAIN = 1e10  # a variance this many times its usual size leaves six digits
_LOST = 1e19  # an unknown whose variance is inflated this much was told apart by rounding alone


class Ending(NamedTuple):
    """Where a run of the filter ended."""

    means: Array
    covs: Array
    known: Unknowns


class Filtered:
    """One run of the filter. With `after`, it goes on from where that run ended."""

    def __init__(
        self,
        system: NumericSystem,
        keep: bool = False,
        after: "Filtered | Ending | None" = None,
        floor: float = 0.0,
    ) -> None:
        self.system = system
        self._after = after and Ending(after.means, after.covs, after.known)
        m, chains = system.n_states, system.n_chains
        self.means: Array = padded(chains, system.n_extended + 1, system.n_unknowns + 1)
        self.covs: Array = padded(chains, m, m)
        self.known: Unknowns = self._known_before()
        if after:
            self.means[:], self.covs[:] = after.means, after.covs
        self.trace = forward.new_trace(system, keep)
        totals, work = np.zeros(6), forward.new_work(system)
        forward.run_filter(
            system, self.means, self.covs, self.known, self.trace, work,
            after is not None, _is_invariant(system), floor, totals,
        )  # fmt: skip
        count, logdet, quad, n_exact, singular, strain = totals.tolist()
        self.precise = not strain > _STRAIN
        self._has_history = keep and (floor > 0 or not n_exact)
        self.singular = divmod(int(singular) - 1, system.y.shape[1]) if singular else None
        self.count = int(count)
        self.logdet, self.quad = (np.nan, np.nan) if singular else (logdet, quad)

    def _known_before(self) -> Unknowns:
        return copy.deepcopy(self._after.known) if self._after else nothing_known(self.system)

    @cached_property
    def _with_history(self) -> "Filtered":
        return Filtered(self.system, True, self._after, _FLOOR)

    @property
    def history(self) -> "Filtered":
        """This run, or the same again if its trace was not kept or has an F of zero."""
        return self if self._has_history else self._with_history

    def unidentified(self) -> Array:
        known = self.known
        with np.errstate(invalid="ignore", over="ignore"):
            lost = ~(known.V * known.size**2 < _LOST * self.system.spread.max())
        first_common = len(lost) - known.n_common
        own = lost[:first_common].reshape(self.system.n_chains, known.n_own).all(axis=0)
        return np.concatenate([own & (self.system.diffuse >= 0).any(axis=0), lost[first_common:]])

    def estimates(self) -> tuple[Array, Array]:
        U, _, _, n_own, n_common = self.known
        own = U[: len(U) - n_common].reshape(self.system.n_chains, n_own, U.shape[1])
        b = np.zeros((self.system.n_chains, n_own + n_common + 1))
        b[:, -1] = 1
        for j in reversed(range(n_own + n_common)):
            statement = own[:, j] if j < n_own else U[None, j - n_own - n_common]
            b[:, j] = -(statement[:, j + 1 : b.shape[1]] * b[:, j + 1 :]).sum(axis=1)
        return b[:, :n_own], b[0, n_own:-1]

    def gradient(self, weight: float = 1.0) -> Gradient:
        system = self.system
        score = Gradient(
            np.zeros(system.n_live), np.zeros(system.mean.shape), np.zeros(system.cov.shape)
        )
        live_T, live_Z = (is_live(system, entries) for entries in (system.T, system.Z))
        self._go_back(Goal(True, float(weight), live_T, live_Z), score, NO_OUTPUT)
        return score

    def _go_back(self, goal: Goal, score: Gradient, out: Output) -> None:
        run, back = self.history, backward.new_pass(self.system)
        backward.run_backward(self.system, run.known, run.trace, back, goal, score, out)

    def smooth(self) -> Smoothed:
        system = self.system
        m, k, out = system.n_states, system.n_unknowns, backward.new_output(system)
        self._go_back(Goal(), NO_SCORE, out)
        own, common = np.split(np.isinf(self.history.known.V), [system.n_chains * self.known.n_own])
        by_chain = np.hstack(
            [own.reshape(system.n_chains, -1), np.tile(common, (system.n_chains, 1))]
        )
        vague = np.repeat(by_chain, np.diff(system.chains), axis=0)
        r, u = out.r[..., :k], out.u[:, :k]
        return Smoothed(
            Moments(out.columns[:, :-1, : k + 1], out.cov[..., :m], vague),
            out.lag_cov[..., :m],
            out.r[..., k].copy(),
            out.N[..., :m] - r @ r.swapaxes(1, 2),
            out.u[:, k].reshape(system.y.shape),
            (out.D - np.einsum("ij,ij->i", u, u)).reshape(system.y.shape),
        )

    def smoothed_means(self) -> Array:
        """The mean of the extended state at each step, without the cost of its covariance."""
        system, out = self.system, backward.new_output(self.system, True)
        self._go_back(Goal(), NO_SCORE, out)
        return out.columns[:, :, system.n_unknowns]

    def innovations(self, times: Array) -> tuple[Array, Array]:
        """Each cell's error given those before it, and its variance; `times` orders the steps.

        For a cell that is spent on an unknown, the error is NaN and the log of the variance is
        its share of logdet.
        """
        system, out = self.system, np.full((self.system.y.size, 2), np.nan)
        table, work = self._timetable(times), forward.new_work(system)
        replay.run_innovations(system, table, self._known_before(), self.history.trace, work, out)
        return out[:, 0].reshape(system.y.shape), out[:, 1].reshape(system.y.shape)

    def as_of(self, times: Array, about: Array, through: Array, time: Array) -> Moments:
        """The states at the steps `about`, given their own chains up to the steps `through` and
        all steps whose `times` are at most `time`."""
        system, order = self.system, np.argsort(time, kind="stable")
        n, m, k = len(about), system.n_states, system.n_unknowns
        out = Moments(padded(n, system.n_extended, k + 1), padded(n, m, m), np.zeros((n, k), bool))
        replay.run_questions(
            system,
            self._timetable(times),
            replay.Questions(about[order], through[order], time[order]),
            self._known_before(),
            self.history.trace,
            forward.new_work(system),
            replay.Anchor(padded(system.n_extended + 1, k + 1), padded(m, m), padded(m, m)),
            padded(k + 1, k + 1),
            out,
        )
        back = np.argsort(order)
        return Moments(out.columns[back, :, : k + 1], out.cov[back, :, :m], out.vague[back])

    def _timetable(self, times: Array) -> replay.Timetable:
        chain = np.repeat(np.arange(self.system.n_chains), np.diff(self.system.chains))
        return replay.Timetable(np.argsort(times, kind="stable"), times, chain)


def _is_invariant(system: NumericSystem) -> bool:
    """Whether the entries that P depends on are the same at every row."""
    varying = (e["col"][e["stride"] > 0] for e in (system.T, system.Q, system.Z))
    in_states = any(min(columns.tolist(), default=np.inf) < system.n_states for columns in varying)
    return not (in_states or any(system.H["stride"].tolist()))
