"""Signals with lags, shocks, decompositions, effects and new data, on the random models."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ssdsl as ss
from tests.random_models.cases import Case
from tests.random_models.checks import BACKENDS, REGULAR


def check_inference(seed):
    case = Case(seed)
    basis, y, states = case.variables(case.params)
    given = case.given(basis, y)
    if given.conditioning("diffuse") < REGULAR or given.rank < given.X.shape[1]:
        return False
    if len(given.y) == given.rank:
        return False
    for backend in BACKENDS:
        rng = np.random.default_rng(seed)
        result = case.model.condition(case.data, case.in_units(case.params), backend)
        _check_signal(case, result, basis, y, states, rng)
        _check_components(case, result)
        _check_shocks(case, result, given, states)
        if case.layout == "plain":
            _check_effect(case, result, given, y, rng)
    new = pd.DataFrame(result.simulate(seed))[case.names]
    assert (new.isna() == ~case.seen[~case.rows.future]).all(axis=None)
    return True


def _assert_close(found, expected, unit=1.0):
    for part, wanted, size in zip(found, expected, (unit, unit**2), strict=True):
        assert_allclose(np.ravel(part) / size, wanted, rtol=1e-5, atol=1e-5)


def _check_signal(case, result, basis, y, states, rng):
    """A random sum of the series and the states, each with a random lag."""
    names = case.names if len(case.names) > 1 else ["y"]
    named = states | {name: (y[:, i], case.units_of_y[i]) for i, name in enumerate(names)}
    terms, variable, depth = ["0.5"], 0, 0
    for name in rng.choice(list(named), 3):
        lag, weight = int(rng.integers(3)) * (case.layout != "repeated"), rng.normal()
        terms.append(f"{weight / named[name][1]:.17g} * `{name}`" + f"[-{lag}]" * (lag > 0))
        variable, depth = variable + weight * np.roll(named[name][0], lag, axis=0), max(depth, lag)
    rows = case.rows[~case.rows.future]
    middle, is_early = rows.t.iloc[len(rows) // 2], (rows.age < depth).to_numpy()
    for kind, until in [("smoothed", np.inf), ("filtered", middle), ("predicted", middle - 1)]:
        found = result.signal(" + ".join(terms), kind)
        mean, var = case.given(basis, y, until).moments(variable[rows.index])
        at = ~is_early & ((rows.t == middle).to_numpy() | (kind == "smoothed"))
        _assert_close((found.mean[at], found.var[at]), (mean[at] + 0.5, var[at]))
        assert found.mean[is_early].isna().all()


def _check_components(case, result):
    components = result.components()
    for column in components.mean:
        series, name = column if len(case.names) > 1 else ("a", column)
        found = result.signal(f"`{name}[{series}]`" if len(case.names) > 1 else name)
        unit = case.units_of_y[case.names.index(series)]
        expected = components.mean[column] / unit, components.var[column] / unit**2
        _assert_close((found.mean, found.var), expected, unit)


def _check_shocks(case, result, given, states):
    """A level's shock is its change, and adds to the series all that the level has gained."""
    rows = case.rows[~case.rows.future].drop_duplicates(case.keys)
    levels = [x for x in case.terms if isinstance(x.kind.component, ss.LocalLevel)]
    history = result.historical_decomposition(orthogonal=False)
    for term, i in [(x, series) for x in levels for series in x.series]:
        (variables, unit), name = states[term.name("value", i)], term.name("value", i)
        index = pd.MultiIndex.from_frame(rows[case.keys]) if case.is_panel else rows.t
        follows = ((rows.t.diff() == 1) & (rows.age > 0)).to_numpy()
        changes = np.diff(variables[rows.index], axis=0, prepend=0)[follows]
        if case.params[term.name("var", i)] > 0 and not term.correlated:
            shocks = result.shocks(orthogonal=False)
            found = (part.loc[index[follows], name] for part in (shocks.mean, shocks.var))
            _assert_close(found, given.moments(changes), unit)
            every = case.rows[~case.rows.future]
            path = pd.Series(given.moments(variables[every.index])[0], every.index)
            first = path.iloc[0] if term.shared else path.groupby(every.unit).transform("first")
            assert_allclose(history[case.names[i], name] / unit, path - first, atol=1e-5)
    # With only a level and coefficients to start from, the initial part is those alone.
    kinds = (ss.LocalLevel, ss.Intercept, ss.MeasurementNoise)
    if all(isinstance(x.kind.component, kinds) for x in case.terms):
        for i, series in enumerate(case.names):
            for orthogonal in (True, False):
                initial = result.historical_decomposition(orthogonal)[series, "initial"]
                by_unit = initial.groupby(case.rows.unit[~case.rows.future].to_numpy())
                assert ((by_unit.max() - by_unit.min()) / case.units_of_y[i] < 1e-5).all()


def _check_effect(case, result, given, y, rng):
    future = case.rows[case.rows.future]
    values = rng.normal(size=(len(future), len(case.names)))
    values[0, 0] = np.nan
    frame = future[case.keys].assign(
        **dict(zip(case.names, (values * case.units_of_y[: len(case.names)]).T, strict=True))
    )
    effect = result.effect(frame, exog=case.exog)
    same_unit = future.unit.to_numpy()[:, None] == future.unit.to_numpy()
    for i, name in enumerate(case.names):
        sums = np.tril(same_unit) * ~np.isnan(values[:, i]) * 1.0
        mean, var = given.moments(sums @ y[future.index, i])
        found = (pd.DataFrame(x)[name] for x in (effect.cumulative.mean, effect.cumulative.var))
        _assert_close(found, (sums @ np.nan_to_num(values[:, i]) - mean, var), case.units_of_y[i])
