"""An objective in some of its parameters, with the others held."""

import attrs
import numpy as np

from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import params_in


class Conditional(Objective):
    """An objective in the parameters `at` these positions. The others are held at `theta`."""

    def __init__(self, whole: Objective, at: list[int], starts: Starts) -> None:
        self._whole, self._at, self._starts, self.theta = whole, at, starts, starts.theta
        self.space, self.nobs, self.cost = _subspace(whole.space, at), whole.nobs, whole.cost
        self.has_information = whole.has_information

    def whole(self, part: np.ndarray) -> np.ndarray:
        theta = self.theta.copy()
        theta[self._at] = part
        return theta

    def starts(self, given: Given) -> Starts:
        whole, at = self._starts, self._at
        return Starts(self.space, self.theta[at], whole.scale[at], whole.power[at])

    def value(self, theta: np.ndarray) -> float:
        return self._whole.value(self.whole(theta))

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        value, gradient, information = self._whole.evaluate(self.whole(theta), informed)
        inner = None if information is None else information[np.ix_(self._at, self._at)]
        return Evaluation(value, gradient[self._at], inner)


def _subspace(space: Space, at: list[int]) -> Space:
    params = tuple(space.params[i] for i in at)
    kept = (c for c in space.constraints if all({*params_in(x)} <= {*params} for x in c.values))
    return attrs.evolve(
        space,
        params=params,
        names=tuple(space.names[i] for i in at),
        lower=space.lower[at],
        upper=space.upper[at],
        variances=frozenset(k for k, i in enumerate(at) if i in space.variances),
        constraints=tuple(kept),
    )
