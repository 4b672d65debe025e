"""Each kind of model has its class of result, which any thread may read."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssdsl as ss
from ssdsl.errors import NotApplicable
from ssdsl.results.sem import SEMFit, SEMResult
from ssdsl.results.switching import SwitchingFit, SwitchingResult

RNG = np.random.default_rng(0)
WALK = RNG.normal(size=80).cumsum() + RNG.normal(size=80)
FACTOR = pd.DataFrame(RNG.normal(size=(80, 1)) + RNG.normal(size=(80, 3)), columns=list("abc"))
LEVEL = ss.LocalLevel() + ss.MeasurementNoise()
SWITCHING = ss.Switching(LEVEL, {"calm": {}, "wild": {"noise.var": 9}}, [0.9, 0.1])
SEM = ss.SEM.from_text("f =~ a + b + c")
CASES = {
    "gaps": (LEVEL, np.where(np.arange(80) % 7 == 3, np.nan, WALK)),
    "var": (ss.VAR(["a", "b"], 1), FACTOR[["a", "b"]]),
    "switching": (SWITCHING, WALK),
    "poisson": (ss.LocalLevel() + ss.Poisson(), RNG.poisson(np.exp(2 + WALK / 8))),
    "sem": (SEM, FACTOR),
}


def _readings(fit):
    estimates = [fit.scores()] if isinstance(fit, SEMFit) else [fit.states(), fit.forecast(3)]
    estimates += [fit.derive(f"2 * `{fit.params.index[0]}`")]
    if not isinstance(fit, SEMFit):
        estimates += [fit.signal(f"`{estimates[0].mean.columns[0]}`")]
    numbers = [fit.std_errors, *(estimate.to_frame() for estimate in estimates)]
    return np.concatenate([np.ravel(part) for part in numbers]), str(fit.summary())


@pytest.mark.parametrize("case", CASES)
def test_four_threads_read_what_one_does(case):
    model, data = CASES[case]
    numbers, summary = _readings(model.fit(data))
    with ThreadPoolExecutor(4) as pool:
        for _ in range(3):
            for read_numbers, read_summary in pool.map(_readings, [model.fit(data)] * 4):
                assert read_numbers == approx(numbers, rel=1e-9, nan_ok=True)
                assert read_summary == summary


@pytest.mark.parametrize(
    ("case", "fit_class", "result_class"),
    [
        ("gaps", ss.Fit, ss.Result),
        ("switching", SwitchingFit, SwitchingResult),
        ("sem", SEMFit, SEMResult),
    ],
)
def test_saving_and_pickling_keep_the_class(case, fit_class, result_class, tmp_path):
    model, data = CASES[case]
    fit = model.fit(data)
    for result, expected in ((fit, fit_class), (model.condition(data, fit.params), result_class)):
        result.save(tmp_path / "result.json")
        copies = result, ss.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))
        assert [type(copy) for copy in copies] == [expected] * 3


def test_updates_and_batches_keep_the_regimes():
    fit = ss.fit_many(SWITCHING, pd.DataFrame({"a": WALK}))["a"]
    assert type(fit) is SwitchingFit
    assert fit.update([1.0]).regime_probabilities().shape == (81, 2)


def test_members_without_a_meaning_refuse():
    level, sem = LEVEL.fit(WALK), SEM.fit(FACTOR)
    for read in (
        lambda: level.table,
        lambda: level.effective_draws,
        sem.states,
        level.modifications,
    ):
        with pytest.raises(NotApplicable):
            read()
    assert not hasattr(level, "scores") and not hasattr(sem, "regime_probabilities")
