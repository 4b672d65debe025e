"""Keeps sympy's factoring of polynomials in several symbols from stalling."""

import contextlib
import threading
from collections.abc import Iterator

from sympy.polys import polyconfig

_SETTING = "EEZ_NUMBER_OF_CONFIGS"
_POINTS = 12
_SETTING_LOCK = threading.RLock()  # sympy's settings are shared by all threads


@contextlib.contextmanager
def careful_factoring() -> Iterator[None]:
    """Makes sympy try more points when it factors a polynomial in several symbols.

    Wang's algorithm counts the factors at three random points with entries such as 0 and ±1. An
    autoregression's polynomials often split further there. If they do at all three, it spends many
    minutes lifting factors that do not exist. More points cost next to nothing.
    """
    with _SETTING_LOCK:
        before = polyconfig.query(_SETTING)
        polyconfig.setup(_SETTING, _POINTS)
        try:
            yield
        finally:
            polyconfig.setup(_SETTING, before)
