"""Quick pieces of work run in forks, whose failures cost only time."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import ssdsl as ss
from ssdsl.optimize import parallel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
PARENT = os.getpid()


@pytest.fixture(autouse=True)
def any_work_is_worth_a_fork(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_A_FORK", 1e-12)
    monkeypatch.setattr(parallel, "_SLOW", 1e6)
    yield
    assert not multiprocessing.active_children()


class Squares(parallel.Work):
    """The caller is slow, so that the forks get their turn."""

    def __init__(self, in_a_fork=lambda piece: None):
        self.in_a_fork = in_a_fork

    def value(self, piece, stop):
        if os.getpid() == PARENT:
            time.sleep(0.01)
        else:
            self.in_a_fork(piece)
        return 1 // (piece != -1) * piece**2, os.getpid()


def squares(work, pieces=range(300)):
    ticks = []
    values = parallel.in_parallel(work, pieces, 3, lambda done=1: ticks.append(done))
    assert [square for square, _ in values] == [x**2 for x in pieces]
    assert sum(ticks) == len(pieces)
    return {process for _, process in values}


def test_the_work_is_shared_and_comes_back_in_order(monkeypatch):
    monkeypatch.setattr(parallel, "_BETWEEN_REPORTS", 0)
    assert len(squares(Squares())) == 3


@pytest.mark.parametrize(
    "failure",
    [lambda _: os.kill(os.getpid(), signal.SIGKILL), lambda _: time.sleep(1000), lambda _: 1 / 0],
    ids=["killed", "hanging", "raising"],
)
def test_the_caller_makes_up_for_a_fork_that_fails(failure):
    assert squares(Squares(failure), range(12)) == {PARENT}


def test_a_daemon_works_alone(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert squares(Squares(), range(12)) == {PARENT}


DYING_CALLER = """
import os
from ssdsl.optimize import parallel

class Bulky(parallel.Work):
    def value(self, piece, stop, caller=os.getpid()):
        if piece > 1 and os.getpid() == caller:
            os._exit(7)
        return bytes(100_000)

parallel._WORTH_A_FORK, parallel._SLOW = 1e-12, 1e6
parallel.in_parallel(Bulky(), range(50), 3, lambda done=1: None)
"""


def test_the_forks_end_when_their_caller_dies():
    # The run lasts until every process that holds its output has ended.
    run = subprocess.run([sys.executable, "-c", DYING_CALLER], capture_output=True, timeout=120)
    assert run.returncode == 7


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        squares(Squares(), [0, 1, 2, -1, *range(12)])


@pytest.mark.parametrize("model", [ss.LocalLevel() + ss.MeasurementNoise(), ss.Auto()], ids=repr)
def test_a_batch_is_the_same_from_forks(model, monkeypatch):
    rng, months = np.random.default_rng(0), pd.period_range("2020-01", periods=48, freq="M")
    frame = pd.DataFrame(50 + rng.normal(size=(48, 12)).cumsum(axis=0), months).add_prefix("s")
    frame.s3, frame.s4, frame.s5 = np.nan, 1.0, frame.s5.mask(np.arange(48) == 20, 500)
    alone, rebuilt = ss.fit_many(model, frame, workers=1), []

    def after_the_forks(inbox, received=parallel._received):
        inbox.poll(30)
        rebuilt.extend(reports := received(inbox))
        return reports

    monkeypatch.setattr(parallel, "_received", after_the_forks)
    shared = ss.fit_many(model, frame, workers=2)
    assert rebuilt
    assert shared.forecast(3).to_frame().equals(alone.forecast(3).to_frame())
    assert str(shared.errors) == str(alone.errors)
    assert all(str(shared[k].summary()) == str(alone[k].summary()) for k in alone)
