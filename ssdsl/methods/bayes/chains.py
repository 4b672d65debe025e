"""Runs the chains of a posterior: where they begin, on which threads, and with what step size."""

import contextlib
import math
import os
from collections.abc import Sequence
from concurrent import futures

import numpy as np

from ssdsl.errors import EstimationError, Infeasible
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.density import FINE, Coordinates, UnboundedDensity
from ssdsl.methods.bayes.nuts import WARM_UP, Chain, diagnostics, extra, run_chain
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.methods.bayes.priors import JointPrior
from ssdsl.optimize.constants import SAME_HEIGHT
from ssdsl.optimize.objective import Objective
from ssdsl.optimize.progress import Progress

ACCEPTANCE = (0.9, 0.99)  # that steps are tuned to; the second, only after a divergence
_APART = 2.0  # standard errors, roughly, by which chains begin away from a maximum
_LOWER = 10.0  # for each parameter: the most that this may lower the log density
_HALVINGS = 40  # of that distance, in search of such a point
_CHECKED = 16  # draws at which an approximation is held against the likelihood
_PAUSE = 0.1  # seconds between looks at the progress


class Chains:
    """Chains that begin near the `maxima` in turn. The seed alone decides their draws."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: JointPrior,
        maxima: Sequence[np.ndarray],
        shape: tuple[int, int],
        seed: int,
        progress: Progress,
    ) -> None:
        extra("nutpie")
        self._likelihood, self._prior, self._maxima = likelihood, prior, maxima
        (n_chains, self._n_draws), self._progress = shape, progress
        self._seeds = np.random.SeedSequence(seed).spawn(n_chains)
        self._coordinates = Coordinates(prior.space, likelihood.starts({}).scale)

    def sample(self) -> PosteriorSample:
        """On the quickest approximation that gives the likelihood's values wherever they go."""
        for number, stage in enumerate(_stages(self._likelihood)):
            if not self._agrees(stage, self._maxima):
                continue
            for accept in ACCEPTANCE:
                draws, diverging = map(np.array, zip(*self._run(number, accept), strict=True))
                if not diverging.any():
                    break
            pooled = draws.reshape(-1, draws.shape[2])
            if self._agrees(stage, pooled[:: math.ceil(len(pooled) / _CHECKED)]):
                break
        draws = np.clip(draws, self._prior.space.lower, self._prior.space.upper)  # of rounding
        return PosteriorSample(draws, diverging, *diagnostics(draws))

    def _agrees(self, stage: Objective, points: Sequence[np.ndarray] | np.ndarray) -> bool:
        if stage is self._likelihood:
            return True
        with contextlib.suppress(Infeasible):
            return all(
                abs(stage.value(x) - self._likelihood.value(x)) < SAME_HEIGHT for x in points
            )
        return False

    def _run(self, stage: int, accept: float) -> list[Chain]:
        running: list[UnboundedDensity] = []
        stopped, shown = False, 0

        def chain(number: int) -> Chain:
            density = self._density(stage)  # here, since some memory belongs to its thread
            running.append(density)
            density.task.stopped = stopped
            rng = np.random.default_rng(self._seeds[number])
            start = self._start(density, self._maxima[number % len(self._maxima)], rng)
            return run_chain(density, start, self._n_draws, int(rng.integers(2**63)), accept)

        # Python's lock would make threads slower than one.
        workers = os.cpu_count() if self._density(stage).is_compiled else 1
        self._progress.expect(len(self._seeds) * (WARM_UP + self._n_draws))
        # No chain runs on this thread, where nutpie would take Ctrl-C for a wish for fewer draws.
        with futures.ThreadPoolExecutor(workers) as pool:
            try:
                chains = [pool.submit(chain, number) for number in range(len(self._seeds))]
                while shown >= 0:
                    done, left = futures.wait(chains, _PAUSE, futures.FIRST_EXCEPTION)
                    for each in done:
                        each.result()
                    count = sum(density.task.n_draws for density in running)
                    self._progress.tick(done=count - shown)
                    shown = count if left else -1
                return [each.result() for each in chains]
            finally:
                stopped = True
                for density in running:
                    density.task.stopped = True

    def _density(self, stage: int) -> UnboundedDensity:
        # A subclass may keep its memory for a result's sake, but chains must share none.
        own = Likelihood.without_memory(self._likelihood)
        return UnboundedDensity(_stages(own)[stage], self._prior, self._coordinates)

    def _start(
        self, density: UnboundedDensity, theta: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Some way from a maximum, so that R̂ can tell whether the chains have met."""
        centre, distance = self._coordinates.of(theta), _APART / self._likelihood.nobs**0.5
        least = density.evaluate(centre)[1] - _LOWER * len(centre)
        for halvings in range(_HALVINGS):
            z = centre + distance / 2**halvings * rng.standard_normal(len(centre))
            status, value, _ = density.evaluate(z)
            if status == FINE and value > least:
                return z
        raise EstimationError(
            "The posterior has no density around its start. See that the priors allow a valid "
            "model, or give a `start`."
        )


def _stages(likelihood: Likelihood) -> list[Objective]:
    """By their cost, since one that suits a search may be slow in Python for a small model."""
    return [*sorted(likelihood.approximations(), key=lambda x: x.cost), likelihood]
