"""Random and damaged texts give a model or a `ModelError`, and soon.

`python -m tests.sem.test_sem_fuzz SECONDS` goes on for that much processor time.
"""

import itertools
import json
import random
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pytest import approx, raises

import ssdsl as ss

TEXTS = [
    x["text"] for x in json.loads((Path(__file__).parent / "lavaan.json").read_text()).values()
]
SIGNS = (
    "=~ ~ ~~ := == < > + + * * - / ^ ? ( ) ( ) , ; # ! | ~*~ [ ] : <~ ` ' \" c(1,NA)* c(a,b)* 0*"
)
CALLS = "c( rep( start( lower( upper( label( equal( exp( log( sqrt( abs("
WORDS = "NA t1 a b c v f g x1 x2 x4 intercept 0 1 -1 0.5 9 1e299 1e999 'f=~x2'"
PIECES = [*f"{SIGNS} {CALLS} {WORDS}".split(), *"\n \x00é\ud800²٣\u2028"]
LABELLED = "f =~ k*x1 + a*x2 + b*x3 + c*x4; x1 ~~ v*x1; x1 ~~ w*x2; d := a*b"


def arithmetic(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice([*"aabbcdkvw", "0", "1", "2", "9", "0.5", "-1", "99", "1e200", "1e-200"])
    if rng.random() < 0.3:
        name = rng.choice(["exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "-"])
        return f"{name}({arithmetic(rng, depth - 1)})"
    return f"({arithmetic(rng, depth - 1)} {rng.choice('++--**/^')} {arithmetic(rng, depth - 1)})"


def random_text(rng):
    if rng.random() < 0.4:
        sides = (arithmetic(rng, rng.randrange(5)) for _ in itertools.count())
        lines = (f"{next(sides)} {rng.choice(['==', '<', '>'])} {next(sides)}" for _ in range(4))
        return "\n".join([LABELLED, *itertools.islice(lines, rng.randint(1, 4))])
    parts = re.findall(r"\w+|=~|~~|\W", "\n".join(rng.sample(TEXTS, rng.choice([1, 1, 2]))))
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at = rng.randrange(len(parts) + 1)
        parts[at : at + rng.randrange(3)] = rng.choices(PIECES + parts, k=rng.randrange(3))
    return "".join(parts)


def is_accepted(seed):
    rng = random.Random(seed)
    text, options = random_text(rng), rng.choice([(), ("school",), ("school", ["intercepts"])])
    ordered = rng.choice([(), (), ("x2", "x4")])
    try:
        ss.SEM.from_text(text, *options, ordered=ordered)
    except ss.ModelError:
        return False
    except Exception as error:
        error.add_note(f"Seed {seed}: {text!r}")
        raise
    return True


def test_only_model_errors():
    assert 50 < sum(map(is_accepted, range(500))) < 450


def test_a_later_constraint_settles_an_implicit_one():
    sem = ss.SEM.from_text("y ~ a*x1 + b*x2; a^3 + a == b^3 + b + 8; b == 1")
    assert [float(x) for x in sem.tau[0, 1:]] == approx([2, 1])


def test_a_later_constraint_cannot_overflow_an_implicit_one():
    text = "y ~ a*x1 + b*x2 + c*x3; a^3 + a == exp(1e200^(b*c)) + b; b*c == 1"
    with raises(ss.ModelError, match="finite"):
        ss.SEM.from_text(text)


def test_an_expression_that_sympy_rewrites_without_end():
    with raises(ss.ModelError, match="too involved"):
        ss.SEM.from_text(f"{LABELLED}; w/b == abs(c^(c/a)); 1e100^(2 - c) + d - 2 == 1e-200")


def test_an_inequality_that_is_never_real():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"])
    with raises(ss.SSDSLError, match="not a finite number"):
        ss.SEM.from_text("y ~ x; y ~~ v*y; log(-90/exp(v)) < 0").fit(rows)


if __name__ == "__main__":
    accepted, slowest, seeds = 0, (0.0, 0), itertools.count(first := random.randrange(10**9))
    while (before := time.process_time()) < float(sys.argv[1]):
        accepted += is_accepted(seed := next(seeds))
        slowest = max(slowest, (time.process_time() - before, seed))
    print(f"{seed - first + 1} texts, {accepted} accepted; slowest (seconds, seed): {slowest}")
