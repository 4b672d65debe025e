"""Random factor models of many series, whose rows the search's filter collapses."""

import numpy as np
import pandas as pd
import sympy as sp
from pytest import approx

import ssdsl as ss
from tests.random_models.oracle import Basis, Given

PERIODS, P = 8, ss.Param


def _draw(rng):
    """A model, its parameters, an input, and y as variables (periods, series, basis). The states
    may be diffuse, and the last series may have a state of its own in place of noise."""
    p, k = int(rng.integers(10, 19)), int(rng.integers(1, 3))
    wanders, has_means, has_own, varies = rng.random(4) < 0.4
    x, basis = rng.uniform(0.5, 2, PERIODS), Basis((k + 2 + p) * PERIODS)
    params = {f"z{s}_{j}": rng.normal() for s in range(p) for j in range(k)}
    params |= {f"h{s}": rng.uniform(0.2, 2) for s in range(p)}
    params |= {f"d{s}": rng.normal() for s in range(p)} | {"phi": 0.6, "q": 0.7}
    if rng.random() < 0.2:
        params["h0"] = rng.choice([0, 1e-9, 1e-5])
    m = k + int(has_own)
    Z = sp.Matrix(p, m, lambda s, j: P(f"z{s}_{j}") if j < k else int(s == p - 1))
    H = [P(f"h{s}", lower=0) * (ss.Input("x") if varies and s % 2 else 1) for s in range(p)]
    Z[1, 0] *= ss.Input("x") if varies else 1
    H[-1] *= int(not has_own)
    d = [P(f"d{s}") * int(has_means) for s in range(p)]
    T, Q = (
        sp.diag(1 if wanders else P("phi"), *[0.3] * (m - 1)),
        sp.diag(P("q", lower=0), *[1] * (m - 1)),
    )
    initial = "diffuse" if wanders else "stationary"
    series = [f"y{s}" for s in range(p)]
    model = ss.StateSpace(T=T, Z=Z, Q=Q, H=sp.diag(*H), d=d, series=series, initial=initial)

    def at(matrix, t=0):
        matrix, values = sp.Matrix(matrix), params | {"x": x[t]}
        return np.array(matrix.xreplace({s: values[s.name] for s in matrix.free_symbols}), float)

    roots, variances = at(T).diagonal(), at(Q).diagonal()
    state = basis.diffuse(m) if wanders else basis.normal(np.diag(variances / (1 - roots**2)))
    y = []
    for t in range(PERIODS):
        y.append(at(Z, t) @ state + basis.normal(np.diag(at(H, t).ravel())))
        state = at(T) @ state + basis.normal(at(Q))
    return model, {name: params[name] for name in model.parameters}, x, basis, np.array(y), at(d)


def check_factors(seed):
    rng = np.random.default_rng(seed)
    model, params, x, basis, y, means = _draw(rng)
    values, seen = y @ rng.normal(size=y.shape[-1]), rng.random(y.shape[:2]) < 0.85
    seen[2], seen[5, 1:], seen[3] = False, False, True
    frame = pd.DataFrame(np.where(seen, values + means.T, np.nan)).add_prefix("y").assign(x=x)
    is_noisy = params["h0"] > 0.1 and f"h{y.shape[1] - 1}" in params
    for kind in ("diffuse", "marginal", "profile") if is_noisy else ("diffuse", "marginal"):
        likelihood = model._likelihood(frame, "sem", kind)[1]
        theta = likelihood.space.vector(params)
        found = likelihood.on_filter.evaluate(theta, True)
        assert found.value == approx(Given(basis, y[seen], values[seen]).loglike(kind), abs=1e-6)
        assert found.gradient == approx(likelihood.evaluate(theta).gradient, rel=1e-4, abs=1e-5)
        sizes = np.sqrt(np.maximum(found.information.diagonal(), 1e-9))
        assert np.linalg.eigvalsh(found.information / np.outer(sizes, sizes))[0] > -1e-6
    return True
