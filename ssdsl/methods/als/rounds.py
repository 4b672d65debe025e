"""The rule by which the model's own weights follow the estimate, round by round.

Weights that follow at once can swing the estimate between two values for ever. So the moments that
give them move by a share, which shrinks whenever the estimate turns back.
"""

import numpy as np

from ssdsl.compiled import Vector, kernel
from ssdsl.methods.als.sampling import dot

MOST_ROUNDS = 40
# In standard errors, between the moments of an estimate and those that gave its weights.
SETTLED, NEARLY_SETTLED = 1e-4, 0.05
_LEAST_RATIO, _MOST_RATIO = -3.0, 0.5  # of a move to the one before, as the next share sees it


@kernel
def next_share(move: Vector, before: Vector, share: float) -> tuple[float, float]:
    """The length of a weighted move, and the share of it to take, given the last share."""
    earlier = dot(before, before)
    ratio = min(max(dot(move, before) / earlier, _LEAST_RATIO), _MOST_RATIO) if earlier else 0.0
    return np.sqrt(dot(move, move)), min(share / (1 - ratio), 1.0)
