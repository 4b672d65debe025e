"""Mangled texts give a model or a ModelError.

To go on for longer: python -m tests.equations.test_dynamics_fuzz SECONDS
"""

import contextlib
import re
import sys
import time
import warnings

import numpy as np
import pandas as pd

import ssdsl as ss

TEXTS = [
    "y = x + shock(v); x = a*x[-1] + (1 - a)*x[-2] + b*u[-1] + shock(w); x ~~ c*y; 0 < a < 1",
    "y = b*y[+1] + k*x + m\nx = r*x[-1] - y/4 + e[-1]\ne = shock(v)\nk := exp(r)^2; start r=0.5",
    "d(x) = z; d(z) = -k*x - z + u + shock(q); y = x + shock(1); initial x = m + shock(2)",
    "y = y[-1] - a*x + shock(1); x = 0.5*y + z[+2]; z = z[-4] + shock(v); a + v < 3",
    "y = y[-1] - a*z[-1] + shock(v); x = x[-1] + b + shock(1); z = y - k*x; k := 2*r; x ~~ y",
    "y = y[+1] + m; z = (1 + r)*z[-1] + x - y; x = a*x[-1] + shock(v); 0 < r < 1",
]
PIECES = [
    *"+-*/^()[]=;<>,\n`'#xyzuab01",
    "[-1]",
    "[+1]",
    "shock(",
    "d(",
    "~~",
    ":=",
    "initial ",
    "start ",
]
PIECES += ["1e308", "1e-300", "999", "0", "log(", "sqrt(", " "]
ALIKE = [[*"xyzu"], [*"abkmqrvw01"], [*"+-"], [*"0124", "0.5", "999", "1e308", "1e-300"]]
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["y", "u"])


def mangled(rng):
    """Half of the texts have only like tokens exchanged, and so get past the grammar."""
    tokens = re.findall(r"\w+\.?\d*|.", TEXTS[rng.integers(len(TEXTS))], re.DOTALL)
    keeps_grammar = rng.random() < 0.5
    for _ in range(rng.integers(1, 4)):
        if keeps_grammar:
            like = ALIKE[rng.integers(len(ALIKE))]
            at = rng.choice([i for i, token in enumerate(tokens) if token in like] or [0])
            tokens[at] = rng.choice(like)
        else:
            at, other = rng.integers(len(tokens), size=2)
            new = [[], [rng.choice(PIECES)], [tokens[other]], [tokens[at], rng.choice(PIECES)]]
            tokens[at : at + 1] = new[rng.integers(len(new))]
    return "".join(tokens)


def is_accepted(text):
    try:
        model = ss.Dynamics(text, "y", "u")
        model.describe()._repr_latex_()
        params = dict.fromkeys(model.parameters, 0.3)
        assert np.isfinite(model.loglike(ss.Data(FRAME, "y"), params))
    except ss.ModelError:
        return False
    except ss.DataError as error:  # about the data, not the text
        assert "Too few observations" in str(error)
    return True


def test_mangled_texts():
    rng = np.random.default_rng(0)
    assert all(map(is_accepted, TEXTS))
    assert 25 < sum(is_accepted(mangled(rng)) for _ in range(250)) < 225


if __name__ == "__main__":
    rng, end, outcomes = np.random.default_rng(), time.process_time() + float(sys.argv[1]), []
    warnings.simplefilter("ignore")
    while (began := time.process_time()) < end:
        try:
            outcomes.append(is_accepted(text := mangled(rng)))
            if (seconds := time.process_time() - began) > 2:
                print(f"{text!r}: {seconds:.1f} s", flush=True)
            if outcomes[-1] and rng.random() < 0.2:
                with contextlib.suppress(ss.SSDSLError):
                    ss.Dynamics(text, "y", "u").fit(FRAME, method=ss.ML(max_iter=5, starts=2))
        except Exception as error:
            print(f"{text!r}: {error!r:.200}", flush=True)
    print(f"{sum(outcomes):,} accepted of {len(outcomes):,}")
