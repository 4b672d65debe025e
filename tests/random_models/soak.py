"""Runs many random models: python -m tests.random_models.soak [MODELS [FITS [FIRST_SEED]]]"""

import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pytest

from tests.random_models.checks import check_fit, check_model
from tests.random_models.distributions import check_distributions
from tests.random_models.equations import check_equations
from tests.random_models.factors import check_factors
from tests.random_models.forecasts import check_forecasts
from tests.random_models.inference import check_inference
from tests.random_models.joint import check_joint
from tests.random_models.levels import check_levels
from tests.random_models.methods import check_methods
from tests.random_models.posteriors import check_posterior
from tests.random_models.regimes import check_alike_regimes
from tests.random_models.sems import check_sems
from tests.random_models.slower import check_slower
from tests.random_models.streams import check_stream
from tests.random_models.varying import check_varying

SLOWER = (
    check_varying,
    check_slower,
    check_fit,
    check_methods,
    check_distributions,
    check_joint,
    check_factors,
    check_equations,
    check_forecasts,
    check_stream,
    check_levels,
    check_inference,
    check_posterior,
    check_sems,
    check_alike_regimes,
)


def outcome(check, seed):
    try:
        return "compared" if check(seed) else "degenerate"
    except (Exception, pytest.fail.Exception) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        text = " ".join(str(error).split())[:300]
        print(f"{check.__name__}({seed}): {type(error).__name__} in {place.name}: {text}")
        return "failed"


def main(models=5000, fits=500, first=0):
    failed = 0
    with ProcessPoolExecutor() as pool:
        counts = {check_model: models} | dict.fromkeys(SLOWER, fits)
        for check, count in counts.items():
            seeds = range(first, first + count)
            found = list(pool.map(partial(outcome, check), seeds, chunksize=10))
            print(check.__name__, {word: found.count(word) for word in sorted(set(found))})
            failed += found.count("failed")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
