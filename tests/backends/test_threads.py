"""One solved system, or one set of start values, read from several threads at once."""

import contextlib
import os
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ssdsl as ss
from ssdsl.backends import ALL, BACKENDS, PAST, StatePosterior
from ssdsl.backends.kalman import filter
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.space import space_for
from ssdsl.workspace import Workspace
from tests.backends.test_kalman import system_of

THREADS = 4


@pytest.fixture(autouse=True)
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def assert_threads_agree(build, read):
    """Threads that share a new object, each reading in its own way, get what a lone reader gets."""
    expected = [read(build(), number) for number in range(THREADS)]
    barrier = threading.Barrier(THREADS)

    def read_together(shared, number):
        barrier.wait()
        return read(shared, number)

    with ThreadPoolExecutor(THREADS) as pool:
        for _ in range(5):
            together = pool.map(read_together, [build()] * THREADS, range(THREADS))
            np.testing.assert_equal(list(together), expected)


@pytest.mark.parametrize(
    ("backend", "checkpoints"), [("kalman", False), ("kalman", True), ("sem", False)]
)
def test_a_posterior_is_read_from_several_threads(backend, checkpoints, monkeypatch):
    if checkpoints:
        monkeypatch.setattr(filter, "WHOLE_HISTORY", 0)
    y = np.random.default_rng(0).normal(size=1500).cumsum()
    model = ss.LocalLinearTrend(1, 0.1) + ss.AR(1) + ss.MeasurementNoise()
    system, later = (system_of(model, part, [0.5, 0.7, 0.9]) for part in (y, y[:20]))
    rows = np.arange(len(y))

    def read(posterior, number):
        return [
            posterior.solution.gradient(weight=1.0 + number),
            [posterior.linear(system.Z, 1, rows[number:], h) for h in (ALL, PAST, number)],
            posterior.moments(rows[number::50], number),
            posterior.innovations,
            posterior.continued(later).loglike,
            posterior.draws(1, np.random.default_rng(number)),
        ]

    assert_threads_agree(lambda: StatePosterior(system, BACKENDS[backend]), read)


def test_start_values_are_read_from_several_threads():
    space = space_for([ss.Param(f"p{i}", lower=0) for i in range(40)])

    def read(starts, number):
        transform = starts.transform(True)
        return [transform.params(x) for x in starts.points(True, 0, 3 + number)]

    assert_threads_agree(lambda: Starts.near(space, np.ones(40), np.ones(40), {}), read)


def test_a_workspace_does_not_keep_all_the_memory_of_a_burst_of_loans():
    workspace, built = Workspace(), weakref.WeakSet()

    def build():
        built.add(memory := threading.Event())
        return memory

    with contextlib.ExitStack() as loans:
        for _ in range(10 * os.cpu_count()):
            loans.enter_context(workspace.borrowed(build))
    assert 1 <= len(built) <= 2 * os.cpu_count()
