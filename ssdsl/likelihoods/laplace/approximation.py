"""The Gaussian model that agrees with the true one at the mode, and the likelihood that it gives.

    log L = log g(ỹ) + Σ log p(y | θ̂) − Σ log N(ỹ; θ̂, 1/w)

Here g is that model's diffuse likelihood, ỹ its observations, and θ̂ the mode.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends.disturbances import Disturbances
from ssdsl.backends.posterior import Backend, StatePosterior
from ssdsl.backends.system import LOG_2PI, Gradient, NumericSystem, loglike_of
from ssdsl.compiled import Call, bind, padded, python_call
from ssdsl.compiled.machine import Machine
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.laplace import mode
from ssdsl.likelihoods.laplace.densities import SeriesDensity, formulas_of
from ssdsl.likelihoods.laplace.mode import CURVATURE, SLOPE, Mode
from ssdsl.lowering.system_map import SystemMap, SystemPoint

_WARM_STEPS = 15  # from the last mode, before the search begins afresh
COLD_STEPS = 200  # far above an exponential's mode, a step gains 1
_VANISHING = 1e-6  # the threshold's share where a weight can only vanish: it shows in no digit
_TURNING = 1e-2  # and where it turns negative: the join is then smooth enough for the search
_SETTLED = 1e-10  # of the mode's response


class First(NamedTuple):
    """Where searches begin, by series that has a distribution."""

    signals: list[np.ndarray]
    is_concave: np.ndarray
    difference_var: np.ndarray  # for every series of the system, on the signal's scale


def with_noise_by_row(system: NumericSystem, series: Sequence[int]) -> NumericSystem:
    """A copy of the system in which these series have a noise variance for each row, of zero."""
    n, H = len(system.y), system.H.copy()
    H["at"][series], H["stride"][series] = len(system.values) + n * np.arange(len(series)), 1
    values = np.concatenate([system.values, np.zeros(n * len(series))])
    return system.replace(H=H, values=values, y=system.y.copy())


def copy_of(system: NumericSystem) -> NumericSystem:
    """A copy of an approximating model, which later searches leave alone."""
    changing = ("y", "values", "mean", "cov", "known")
    return system.replace(**{name: getattr(system, name).copy() for name in changing})


class Tilt(NamedTuple):
    """How the determinant tilts the likelihood, by row and series that has a distribution."""

    noise: np.ndarray  # 1/w̃
    var: np.ndarray  # of the signal
    load: np.ndarray  # λ
    response: np.ndarray  # Σ λ


class Approximation:
    """The memory in which one call finds the mode. All is as of the last call of `find`."""

    def __init__(
        self,
        system_map: SystemMap,
        densities: list[SeriesDensity],
        first: First,
        solver: Callable[[NumericSystem], Disturbances],
        n_tangents: int,
    ) -> None:
        self.densities, self._first, self._data = densities, first, system_map.data
        self._series = [density.series for density in densities]
        template = system_map.template.replace(difference_var=first.difference_var)
        template = with_noise_by_row(template, self._series)
        if system_map.is_compiled:
            self.point = SystemPoint(system_map, system_map.compiled_lowering(template, n_tangents))
        else:
            self.point = SystemPoint(system_map, system_map.lowering(template))
        self.system = self._to_solve(self.point.system)
        self.solver, self._tape = solver(self.system), formulas_of(system_map.structure).tape
        y, inputs = np.ascontiguousarray(self._data.y[:, self._series]), densities[0].inputs
        self._seen = y == y
        is_all = self._series == list(range(len(densities)))  # a slice is quicker than a list
        self._cells = slice(len(y)), slice(len(densities)) if is_all else self._series
        work = ("signal", "weight", "by_curvature", "by_signal", "step", "origin", "pull")
        task = Mode(
            system=self.system,
            series=np.array(self._series),
            y=y,
            theta=np.zeros(len(system_map.structure.space.params)),
            inputs=np.array(inputs, float).reshape(len(inputs), len(y)),
            tape=self._tape.machine(0) if self._tape.is_compiled else Machine(),
            expand=python_call(self._expand),
            solve=self.solver.solve,
            u=self.solver.u,
            share=np.where(first.is_concave, _VANISHING, _TURNING),
            typical=np.full(len(densities), np.inf),
            expansion=np.zeros((4, *y.shape)),
            status=mode.NOT_FOUND,
            **{name: np.zeros(y.shape) for name in work},
        )
        self.mode = task.replace(expand=bind(mode.expand, task)) if self._tape.is_compiled else task

    def _to_solve(self, system: NumericSystem) -> NumericSystem:
        return system

    def _expand(self) -> None:
        task = self.mode
        by_series = (x[:, k] for k in range(len(self._series)) for x in (task.y, task.signal))
        for at, value in enumerate(self._tape.values([*task.theta, *task.inputs, *by_series])):
            task.expansion[at % 4, :, at // 4] = value

    def find(self, theta: np.ndarray) -> None:
        """Finds the mode. Where there may be several, the search does not begin from the last
        one, so that the same parameters always give the same likelihood."""
        self.point.move_to(theta)
        self.mode.theta[:] = theta
        self._find_mode()

    def _find_mode(self) -> None:
        self._search_mode(self._first.is_concave.all())

    def _search_mode(self, from_last: bool | np.bool_) -> None:
        task = self.mode
        if task.status == mode.FOUND and from_last:
            task.most_steps = _WARM_STEPS
            mode.find_mode(task)
            if task.status == mode.FOUND:
                return
        self._begin_afresh()
        mode.find_mode(task)

    def _begin_afresh(self) -> None:
        task = self.mode
        task.most_steps, task.pull[:] = COLD_STEPS, 0
        for k, density in enumerate(self.densities):
            task.signal[density.seen, k] = self._first.signals[k]
        with np.errstate(all="ignore"):
            task.expand()
        for k, density in enumerate(self.densities):
            weights = task.expansion[CURVATURE, density.seen, k]
            if self._first.is_concave[k] and (weights > 0).any():
                task.typical[k] = np.median(weights[weights > 0])

    def require_mode(self) -> None:
        if self.mode.status == mode.AT_INFINITY:
            raise Infeasible(
                f"The signal has no finite mode: near {self._data.label(self.mode.row)} the data "
                "fit ever better as it goes to infinity. That happens if a series, a season or a "
                "category has only zeros or only successes, or if a regressor separates successes "
                "from failures. Drop the term concerned, or give it a Known start."
            )
        if self.mode.status != mode.FOUND:
            raise Infeasible(
                "The mode of the signal was not found at these parameters: a density is not "
                "finite, or the model predicts an observation exactly."
            )

    def frozen(self) -> NumericSystem:
        return copy_of(self.system)

    def posterior(self, backend: Backend | None) -> StatePosterior:
        """The approximating model's posterior, whose smoothed states are the mode."""
        return StatePosterior(self.frozen(), backend, False)

    def _varying_corrections(self) -> np.ndarray:
        task, (log, slope) = self.mode, self.mode.expansion[: SLOPE + 1]
        with np.errstate(all="ignore"):
            return log + (LOG_2PI - np.log(task.weight) + slope**2 / task.weight) / 2

    def corrections(self) -> np.ndarray:
        """log p(y | θ̂) − log N(ỹ; θ̂, 1/w), by row and by series that has a distribution."""
        corrections = self._varying_corrections()
        for k, density in enumerate(self.densities):
            corrections[density.seen, k] += density.constants(self.mode.theta)
        return np.where(self._seen, corrections, 0)

    @property
    def loglike(self) -> float:
        value = loglike_of(self.solver.terms) + float(self.corrections().sum())
        if not np.isfinite(value):
            raise Infeasible("The data have no finite density at these parameters.")
        return value

    def information(self) -> np.ndarray:
        """The approximating model's information on the parameters of the system."""
        matrix, fill = self._informer
        self.point.set_tangents()
        fill()
        return matrix[:, : len(matrix)].copy()

    @cached_property
    def _informer(self) -> tuple[np.ndarray, Call]:
        matrix = padded(len(self.mode.theta), len(self.mode.theta))
        return matrix, self.solver.informer(self.point.lowering.tangents, matrix)

    def tilt(self) -> Tilt:
        """A move of the mode changes the determinant at the rate s = −Var θ · w′/2. The load is
        λ = s + (w̃ − w) Σ λ, for the smoother's covariance Σ and its weights w̃. The solver is left
        as of the observations ỹ + λ/(2w̃), from which Σ λ comes."""
        task, cells, seen = self.mode, self._cells, self._seen
        noise = np.divide(1, task.weight, out=np.zeros(seen.shape), where=seen)
        var = noise * (1 - noise * self.solver.variances()[cells])
        y, u = self.system.y[cells].copy(), self.solver.u[cells].copy()
        excess = np.where(seen, task.weight - task.expansion[CURVATURE], 0)
        load = rate = -var * task.by_signal / 2
        for _ in range(COLD_STEPS):
            self.system.y[cells] = y + noise * load / 2
            self.solver.solve()
            response = noise * (load - 2 * (self.solver.u[cells] - u))
            load, last = rate + excess * response, load
            if np.abs((load - last) * np.sqrt(noise)).max() <= _SETTLED:
                break
        self.system.y[cells] = y
        return Tilt(noise, var, last, response)

    def gradient(self) -> tuple[Gradient, np.ndarray]:
        """The derivatives by the system, and those by the parameters in the densities.

        Beside the Gaussian score S there is the mode's move, whose part is the derivative of S as ỹ
        moves along λ/w̃. S is quadratic in ỹ, so the sum of both is (4 S(½) − S(−1)) / 3.
        """
        tilt, y, scores = self.tilt(), self.system.y[self._cells].copy(), []
        for length in (0.5, -1.0):
            self.system.y[self._cells] = y + length * tilt.noise * tilt.load
            if length < 0:
                self.solver.solve()
            scores.append(self.solver.gradient())
        self.system.y[self._cells] = y
        parts = ((4 * ahead - behind) / 3 for ahead, behind in zip(*scores, strict=True))
        return Gradient(*parts), self._by_own_params(tilt.var, tilt.response)

    def _by_own_params(self, var: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Σ ∂log p − Var θ · ∂w̃/2 + Σλ · ∂g"""
        task, gradient = self.mode, np.zeros(len(self.mode.theta))
        for k, density in enumerate(self.densities):
            if not density.has_params:
                continue
            at = density.seen, k
            g, w, by_w = (
                task.expansion[SLOPE][at],
                task.expansion[CURVATURE][at],
                task.by_curvature[at],
            )
            moves = (by_w > 0) & (by_w < 1) & (g * g > 0) & (g * g < task.typical[k])
            by_g = np.divide(2 * (task.weight[at] - w * by_w), g, out=0 * g, where=moves)
            weights = np.ones(len(g)), response[at] - var[at] * by_g / 2, -var[at] * by_w / 2
            gradient += density.pull_back(task.theta, task.signal[at], weights)
        return gradient
