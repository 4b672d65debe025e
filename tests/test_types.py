"""A type checker accepts a user's right calls, and flags the slips."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ssdsl

PROGRAM = """
import numpy as np
import pandas as pd
import ssdsl as ss

y = np.arange(9.0)
model = ss.LocalLevel() + ss.MeasurementNoise()
fit = model.fit(y, method=ss.EM(), backend="mine", likelihood="profile")
model.condition([1, 2], fit.params).update([3]).model.describe()
model.simulate(5, {"level.var": 1}, seed=0, states=True)[1]
fit.plot().suptitle("Level")
switching = ss.Switching(model, {"calm": {}, "wild": {"noise.var": 9}}, [0.9, 0.1])
switching.fit(y).update([1]).regime_probabilities(lag=1)
switching.condition(y, {}).model.regimes
ss.SEM.from_text("f =~ a + b + c").condition(pd.DataFrame(), {}).scores().interval()
fit.scores()  # wrong
fit.model.regimes  # wrong
fit.forecast("3")  # wrong
fit.components(kind="smooth")  # wrong
fit.residuals("standard")  # wrong
fit.cov("robust")  # wrong
fit.plot_diagnostics().save("checks.png")  # wrong
model.condition(y, {}).aic  # wrong
model.fit(y, method="mle")  # wrong
model.fit(y, likelihood="reml")  # wrong
"""


def test_mypy_flags_only_the_slips(tmp_path):
    pytest.importorskip("mypy")
    pytest.importorskip("matplotlib")
    (tmp_path / "user.py").write_text(PROGRAM)
    # Checking the insides of these libraries would take a minute.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = silent\nignore_missing_imports = True\n"
        "[mypy-arviz.*,babel.*,dask.*,distributed.*,llvmlite.*,numba.*,scipy.*,sktime.*,sympy.*]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    report = subprocess.run(
        [sys.executable, "-m", "mypy", "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(ssdsl.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    flagged = {int(line) for line in re.findall(r"(?m)^user\.py:(\d+): error", report)}
    slips = {n for n, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}
    assert flagged == slips, report
