"""The syntax of SEMs in text, its errors, and what lavaan's answers do not cover."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import ssdsl as ss

DATA = Path(__file__).parents[2] / "examples/data"
PUPILS = pd.read_csv(DATA / "holzinger.csv")
ONE = "f =~ x1 + x2 + x3"
read = ss.SEM.from_text


def estimates(fit):
    return fit.table.set_index("path").estimate


@pytest.mark.parametrize(
    "text",
    [
        "f =~ x1 + a*x2 + x3; x4 ~ f; x5 ~ f",
        "\ufeff# one\r\nf = ~ x1 +\r\n\r\n  a * x2 ! two\r\n  + x3;;\r\nx4 +\r\nx5 ˜ f",
        "f\n=~ 1*x1 + 'a'*x2\nf =~ NA*`x3`\nx4 + x5 ~ 1 + f; f ~ 0",
        "f =~ + sqrt(1)*x1 + rep(a, 1)*x2 + + x3; x4 + x5 ~ +f",
        "f =~ (3 - 2)*x1 + label('a')*x2 + a*x2 + x3\nx4 + x5 ~ f; x5 ~~ x4",
    ],
)
def test_spellings_of_one_model(text):
    sem, plain = read(text), read("f =~ x1 + a*x2 + x3; x4 + x5 ~ f")
    assert len(sem.parameters) == len(plain.parameters) == 16
    assert sem.Lambda == plain.Lambda
    assert sem.tau == plain.tau


def test_modifiers_and_names():
    sem = read("f =~ -1/2*é.1 + 0.3?`a b` + lower(0)*upper(2)*k*नाम + 1e-2*.x; k > 1; d := -k^2")
    assert sem.observed == ("é.1", "a b", "नाम", ".x")
    assert [sem.Lambda[0], sem.Lambda[3]] == [-0.5, 0.01]
    assert (sem.symbols["f =~ a b"].start, sem.symbols["k"].bounds) == (0.3, (1, 2))
    assert {"é.1 ~ 1", "f ~~ f"} < set(sem.parameters)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f =~ x1\ng =~ x4 + * x5", "line 2, column 11"),
        ("f =~ x1 x2", "column 9, near 'x2'"),
        ("f =~ x1 +", "statement ends"),
        ("f =~ x1*2", "modifier before"),
        ("f =~ x1 - x2", "Join terms"),
        ("f =~ strat(1)*x1", "Did you mean 'start'"),
        ("f =~ x1 + load*x2; d := laod", "Did you mean 'load'"),
        ("f =~ x1 + a*x2; d := __import__('os')", "no such function"),
        ("f =~ x1 + a*x2; a == 9; d := 1; a^a^a^a > 1", "finite"),
        ("f =~ x1 + a*x2; x1 ~~ v*x1; 0^(a - 1) - v == 1", "positive number"),
        ("f =~ x1 + a*x2; a == 1; a == 2", "contradicts"),
        ("f =~ x1 + a*x2; a > 1; a < 0", "no room"),
        ("y ~ a*x1 + b*x2; a^2 + b^2 == 1", "start"),
        ("f =~ x1 + x2; x2 ~ f", "already stated at line 1, column 11"),
        ("f =~ x1 + c(a, b)*x2", "one group"),
        ("x1 ~~ -1*x1", "negative"),
        ("x1 ~ x1", "itself"),
        ("x1 | cut", "Thresholds are called t1"),
        ("x1 ~*~ x2", "one variable on both sides"),
        ("x1 | t1; x1 ~*~ 0*x1", "must be positive"),
        ("x1 | t1; x1 ~~ x1", "follows from its scale factor"),
        ("x1 | t1; x1 ~ x2; x2 ~ x1", "feedback loop"),
        (";".join(f"y{k} ~ y{k + 1}; y{k} | t1" for k in range(40)), "too long"),
        ("f =~ rep(1, 1e9)*x1", "rep.x, times."),
        ("level: 1\nf =~ x1", "Multilevel"),
        ("f <~ x1 + x2", "Formative"),
        ("y ~ x1:x2", "Interactions"),
        ("efa('a')*f =~ x1", "Exploratory"),
        (" # nothing", "empty"),
        ("f =~ " + "(" * 999, "nested"),
        ("x" * 100_001, "limit"),
        ("+".join(f"y{i}" for i in range(300)) + " ~ x", "20,000 paths"),
    ],
    ids=lambda x: x[:20],
)
def test_bad_text(text, message):
    with pytest.raises(ss.ModelError, match=message):
        read(text)


def test_bad_options_and_data():
    with pytest.raises(ss.ModelError, match="Did you mean 'loadings'"):
        read(ONE, "school", ["loading"])
    with pytest.raises(ss.ModelError, match="needs `group`"):
        read(ONE, equal=["loadings"])
    with pytest.raises(ss.DataError, match=r"line 2, column 6.*Did you mean 'visual'"):
        read("visual =~ x1 + x2 + x3\nx4 ~ visul").fit(PUPILS)
    with pytest.raises(ss.DataError, match="'school' is missing at row 7"):
        read(ONE, "school").fit(PUPILS.assign(school=PUPILS.school.mask(PUPILS.index == 7)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f =~ NA*x1 + a*x2 + x3", r"identify 'f =~ x1', 'a \(f =~ x2\)', 'f =~ x3', 'f ~~ f':"),
        (ONE + "; f ~ 1", "identify 'f ~ 1', 'x1 ~ 1', 'x2 ~ 1', 'x3 ~ 1':"),
        ("f =~ x7 + x8 + x1; x8 ~~ v*x8", "'x8 ~~ x8' has ended on zero"),
        ("x1 + x2 + total ~ 1", "'x1', 'x2', 'total' are exactly related"),
    ],
)
def test_troubles_name_their_paths(text, message):
    with pytest.warns(UserWarning, match=message):
        read(text).fit(PUPILS.assign(total=PUPILS.x1 + PUPILS.x2))


def test_rows_without_a_predictor_are_left_out():
    frame = PUPILS.assign(age=PUPILS.age.mask(PUPILS.index < 5))
    sem = read(ONE + "; f ~ age", "school")
    with pytest.warns(UserWarning, match="5 of the rows.*'age'"):
        assert sem.fit(frame).loglike == approx(sem.fit(PUPILS[5:]).loglike)
    assert read(ONE + "; f ~ age; age ~~ age").fit(frame).nobs == 4 * 301 - 5


def test_groups_without_ties_are_separate_fits():
    frame = PUPILS.assign(school=np.where(PUPILS.school == "Pasteur", 2.0, 1.0))
    fit = read(ONE, "school").fit(frame)
    apart = [read(ONE).fit(rows) for _, rows in frame.groupby("school", sort=False)]
    assert fit.loglike == approx(sum(x.loglike for x in apart))
    assert fit.table.group.unique().tolist() == ["2", "1"]
    assert fit.params["x1 ~ 1[1]"] == approx(apart[1].params["x1 ~ 1"])
    assert fit.scores().mean.f.tolist() == approx(
        pd.concat([x.scores().mean.f for x in apart]).tolist(), abs=1e-3
    )
    assert fit.lr_test(read(ONE).fit(frame)).df == 9
    assert fit.model.loglike(frame[::-1], fit.params) == approx(fit.loglike)


def test_numbered_groups_come_in_the_order_of_the_data():
    sem = read("f =~ x4 + c(1.1, 1.2)*x5 + x6", "school", ["intercepts"])
    frame = PUPILS.assign(school=np.where(PUPILS.school == PUPILS.school[0], 2, 1))
    named, numbered = sem.fit(PUPILS), pickle.loads(pickle.dumps(sem)).fit(frame)
    assert numbered.table.group.unique().tolist() == ["2", "1"]
    assert numbered.params.tolist() == approx(named.params.tolist())
    drawn = sem.simulate(frame, numbered.params, seed=0)
    assert drawn.x5.tolist() == approx(sem.simulate(PUPILS, named.params, seed=0).x5.tolist())


def test_columns_far_from_zero_change_no_error():
    frame = PUPILS[["x1", "x2", "x3", "x4"]]
    sem = read(ONE + "; x1 ~ 0*1; f ~ 1 + x4")
    near, far = (sem.fit(frame + x).std_errors.filter(regex="[^1]$|~ x1") for x in (0, 1e6))
    assert far.tolist() == approx(near.tolist(), rel=1e-2)
    for text in (ONE + "; f ~ 1", "f =~ NA*x1 + x2 + x3; x1 ~ 0*1; f ~ 1"):
        with pytest.warns(UserWarning, match="does not identify"):
            read(text).fit(frame + 1e6)


def test_simulates_saves_and_pickles(tmp_path):
    sem = read(ONE + "; x4 ~ f + age; x5 ~ c(a, b)*x4; d := a - b", "school", ["intercepts"])
    fit = sem.fit(PUPILS)
    fit.save(tmp_path / "fit.json")
    for copy in (ss.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.table.equals(fit.table)
        assert str(copy.summary()) == str(fit.summary())
    given = pd.concat([PUPILS] * 30, ignore_index=True)
    drawn, factors = sem.simulate(given, fit.params, seed=0, states=True)
    again = sem.fit(drawn)
    assert list(factors) == list(fit.scores().mean) == ["f"]
    assert (abs(again.params - fit.params) < 4 * again.std_errors).all()


@pytest.mark.parametrize("options", [(), ("school", ["loadings"])])
def test_the_first_loading_is_positive(options):
    text = "f =~ NA*start(-1)*x1 + start(-1)*x2 + start(-1)*x3; f ~~ 1*f; x4 ~ f"
    table = read(text, *options).fit(PUPILS).table
    assert (table.estimate[table.path.isin(["f =~ x1", "x4 ~ f"])] > 0).all()


def test_constraints_that_no_rearranging_solves():
    """lavaan's tutorial has the first. It ends where u² = exp u, for u = b + c."""
    x1, x2, x3, y = (PUPILS[f"x{k}"] - PUPILS[f"x{k}"].mean() for k in range(1, 5))
    fit = read("x4 ~ a*x1 + b*x2 + c*x3; a == (b + c)^2; a > exp(b + c)").fit(PUPILS, ss.ML(1))
    u = brentq(lambda u: u * u - np.exp(u), -1, 0)
    b = (x2 - x3) @ (y - u * u * x1 - u * x3) / ((x2 - x3) ** 2).sum()
    assert estimates(fit)[:3].tolist() == approx([u * u, b, u - b], rel=1e-4)
    fit = read("x4 ~ start(1)*a*x1 + b*x2; a^2 + b^2 == 1").fit(PUPILS, ss.ML(1))
    turn = minimize_scalar(lambda t: (y - np.cos(t) * x1 - np.sin(t) * x2).var(), (-1, 0)).x
    assert estimates(fit)[:2].tolist() == approx([np.cos(turn), np.sin(turn)], rel=1e-4)
    assert pickle.loads(pickle.dumps(fit)).table.equals(fit.table)


@pytest.mark.parametrize("ordered", [[], ["x4"]])
def test_an_estimate_moves_along_an_inequality_that_it_reaches(ordered):
    rows = PUPILS.assign(x4=pd.qcut(PUPILS.x4, 3, labels=False))

    def fitted(constraint):
        return read(f"x4 ~ a*x5 + b*x6; {constraint}", ordered=ordered).fit(rows)

    assert fitted("a^2 + b^2 < 9").params.tolist() == approx(fitted("").params.tolist(), abs=1e-4)
    held, tied = fitted("a^2 + b^2 < 0.04"), fitted("a == sqrt(0.04 - b^2)")
    assert held.converged
    pd.testing.assert_frame_equal(held.table, tied.table, rtol=5e-3, atol=1e-4)


def test_matrices_have_the_same_table_and_indices():
    text = read(ONE + " + x4; f ~ age")
    names = ("Gamma", "Lambda", "tau", "zeta_cov", "eps_cov", "observed", "exogenous", "latent")
    one, other = (x.fit(PUPILS) for x in (text, ss.SEM(**{k: getattr(text, k) for k in names})))
    found = other.table.set_index("path").standardized
    assert found.tolist() == approx(
        one.table.set_index("path").standardized[found.index].tolist(), abs=1e-4
    )
    assert other.indices.tolist() == approx(one.indices.tolist(), rel=1e-4)
    assert other.modifications().statistic[0] == approx(one.modifications().statistic[0], rel=1e-3)


def test_means_that_the_model_lacks():
    sem = ss.SEM(eps_cov=[[ss.Param("v"), 0], [0, ss.Param("w")]], observed=["x1", "x2"])
    with pytest.warns(UserWarning, match="means of 'x2' for zero"):
        sem.fit(PUPILS.assign(x1=PUPILS.x1 - PUPILS.x1.mean()))


def test_units_and_footers_are_trimmed():
    units = pd.DataFrame([dict.fromkeys(PUPILS.columns[1:], "points")])
    footer = pd.DataFrame([{"school": "Source: a survey"}])
    frame = pd.concat([units, PUPILS.astype(str), footer], ignore_index=True)
    sem = read(ONE, "school")
    assert sem.fit(frame).loglike == approx(sem.fit(PUPILS).loglike)
    frame.loc[100, "x1"] = "absent"
    with pytest.raises(ss.DataError, match="'absent' at row 100"):
        sem.fit(frame)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_on_random_models(seed):
    """Its value and score are the saddle-point system's. Its information is the expected one:
    minus the Hessian on a sample that has exactly the implied moments."""
    rng, names = np.random.default_rng(seed), ["f", "g", "x1", "x2", "x3", "x4", "x5"]
    pairs = rng.permutation([*itertools.combinations(names[2:], 2), ("x5", "f"), ("g", "f")])
    more = [f"{a} {op} {b}" for (a, b), op in zip(pairs, ["~", "~ k*", "~~"], strict=False)]
    sem = read(";".join(["f =~ x1 + k*x2 + j*x3; g =~ x4 + x5; f ~ x4 + age; j == k^2", *more]))
    theta = rng.uniform(0.1, 0.3, len(sem.parameters))
    theta[list(sem._specification.space.variances)] += 1
    params = dict(zip(sem.parameters, theta, strict=True))
    gappy = PUPILS.assign(**{x: PUPILS[x].mask(rng.random(301) < 0.2) for x in names[2:]})
    exact = sem._likelihood(gappy, "", None)[1]
    found, expected = next(exact.approximations()).evaluate(theta), exact.evaluate(theta)
    assert found.value == approx(expected.value, rel=1e-11)
    assert found.gradient == approx(expected.gradient, rel=1e-8, abs=1e-6)

    p = len(sem.observed)
    values = {symbol: params[name] for name, symbol in sem.symbols.items()}
    B, Gamma, Lambda, tau = (
        np.array(getattr(sem, x).xreplace(values), float) for x in ("B", "Gamma", "Lambda", "tau")
    )
    slopes = Lambda @ np.linalg.solve(np.eye(len(B)) - B, Gamma) + tau
    errors = p**0.5 * np.linalg.cholesky(sem.implied_cov(params)).T
    rows = [[*(slopes @ [1, x] + e), x] for x in (1, 3) for e in (*errors, *-errors)]
    ideal = sem._likelihood(pd.DataFrame(rows, columns=[*sem.observed, "age"]), "", None)[1]
    steps = 1e-5 * np.eye(len(theta))
    hessian = [
        ideal.evaluate(theta + x).gradient - ideal.evaluate(theta - x).gradient for x in steps
    ]
    information = next(ideal.approximations()).evaluate(theta, True).information
    assert information == approx(np.array(hessian) / -2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "f =~ x1 + x2 + x3; g =~ y1 + y2 + y3 + y4; h =~ y5 + y6 + y7 + y8; g ~ f; h ~ f + g;"
        "y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8",
        "i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4; s =~ 0*y1 + 1*y2 + 2*y3 + 3*y4; i + s ~ x1 + `$x^$`",
        "y1 ~ y2 + x1; y2 ~ y1 + x3; y1 ~~ y2",
        "y1 ~ x1",
    ],
)
def test_no_label_of_a_diagram_overlaps_another(text):
    frame = pd.read_csv(DATA / "political_democracy.csv").rename(columns={"x2": "$x^$"})
    sem = read(text)
    params = {name: 0.25 + ("~~" in name and len({*name.split()}) == 2) for name in sem.parameters}
    figure = sem.condition(frame.assign(x2=frame["$x^$"]), params).plot()
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert {*sem.observed, *sem.exogenous[1:]} <= {text.get_text() for text in texts}
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_singular_point_does_not_spoil_later_ones():
    fit = read(ONE).fit(PUPILS)
    quick, theta = next(fit._conditioned.likelihood.approximations()), fit.params.to_numpy()
    with pytest.raises(ss.SSDSLError):
        quick.value(np.array([float("~~" not in x or x == "f ~~ f") for x in fit.params.index]))
    assert quick.value(theta) == approx(fit.loglike)
