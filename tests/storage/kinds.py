"""One result of each kind. Run as a module, this keeps a file for each kind that has none yet."""

import json
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import sympy as sp
from scipy import stats

import ssdsl as ss
from ssdsl.models.model import bound_to
from ssdsl.storage.files import VERSION
from tests.cases import NOISE, drawn, frame, random_params
from tests.storage.answers import DampedTrend, market

KEPT = Path(__file__).parent / "kept"
LEVEL = ss.LocalLevel() + NOISE
PRIORS = {"level.var": stats.invgamma(9, scale=8), "noise.var": stats.lognorm(0.3)}


def table(index=None):
    rng = np.random.default_rng(1)
    found = frame(rng, 32, gaps=0.05).round(2)
    found["y"] = (rng.normal(size=32).cumsum() + rng.normal(size=32)).round(2)
    found["kind"] = rng.choice(list("uvw"), 32)
    return found.set_axis(
        pd.period_range("2000Q1", periods=32, freq="Q") if index is None else index
    )


def conditioned(model, data):
    return model.condition(data, random_params(bound_to(model, data), np.random.default_rng(0)))


def varying():
    rows = table().assign(unit=np.arange(32) // 8, t=np.arange(32) % 8).reset_index(drop=True)
    model = (ss.Intercept() + ss.AR(1)).vary("ar.phi1")
    params = {"ar.phi1": 0.5, "ar.var": 2, "unit_var[ar.phi1]": 0.3}
    return model.condition(ss.Data(rows, "y", "t", "unit"), params)


def of_case(name):
    model, data, params = drawn(name)
    return model.condition(data, params)


def regressors():
    rows = table(pd.date_range("2020-01-31", periods=32, freq="ME", tz="Europe/Paris"))
    model = LEVEL + ss.Regression(rows[["x", "kind"]], lags=[0, 1], varying="x_lag1")
    return conditioned(model, rows.y.iloc[:24]).update(rows.y.iloc[24:28])


def collinear():
    rows = table().assign(spare=lambda rows: 2 * rows.x)
    model = LEVEL + ss.Regression(rows[["x", "spare"]], collinear="drop")
    with warnings.catch_warnings(action="ignore"):
        return conditioned(model + ss.Seasonal(2) + ss.Seasonal(4), rows.y)


def own_component():
    k = ss.Param("k", start=0.5, lower=0, upper=2)
    start = ss.Known([0, 0], sp.diag(0, k), diffuse=["level"])
    model = DampedTrend(initial=start) + ss.Seasonal(4.5, harmonics=1) + NOISE
    restricted = model.restrict({"noise.var": sp.exp(-k) / 3 + k**2})
    return conditioned(restricted, table(pd.bdate_range("2020", periods=32)).y)


def harrison_stevens():
    return ss.HarrisonStevens().fit(table().y)


def switching():
    regimes, p = {0: {}, ("wild", 1): {"noise.var": 9 * ss.Param("noise.var")}}, ss.Param("p")
    model = ss.Switching(LEVEL, regimes, [[p, 1 - p], [0.3, 0.7]], [0.5, 0.5], adaptive=True)
    y = table(pd.date_range("2020", periods=32, freq="h")).y
    return model.condition(y[:30], {"level.var": 1, "noise.var": 0.5, "p": 0.9}).update(y[30:])


def sem():
    rows = table()
    rows = rows.assign(a=rows.a + rows.y, b=rows.b + rows.y / 2)
    model = ss.SEM(
        Gamma=[[0, ss.Param("slope")]],
        Lambda=[[1], [ss.Param("loading")]],
        tau=[[ss.Param("mean"), 0], [0, 0]],
        zeta_cov=[[ss.Param("var")]],
        eps_cov=sp.diag(ss.Param("noise") / ss.Input("w"), 1),
        observed=["a", "b"],
        exogenous=["intercept", "x"],
    )
    return model.fit(rows)


def sem_in_text():
    rows = table()
    rows = rows.assign(a=rows.a + rows.y, half=np.arange(len(rows)) % 2)
    text = "a ~ k*y + x; b ~ c(m, n)*a; k > 0; indirect := k*m"
    return ss.SEM.from_text(text + "; f =~ y", "half", ["regressions"]).fit(rows)


def sem_of_items():
    rows = table().assign(k=np.arange(32) // 2, arm=["one", "two", "two", "one"] * 8)
    rows = rows.assign(a=rows.a > rows.a.median(), b=pd.qcut(rows.b, 3, labels=False))
    return ss.SEM.from_text("a ~ arm; a ~~ b", ordered=["a", "b"], cluster="k").fit(rows)


def sem_robust():
    return ss.SEM.from_text("a + b ~ k*x", defaults="growth").fit(table()).robust


def sem_of_moments():
    moments = ss.Covariance(table()[["a", "b", "x"]].cov(), 32)
    return ss.SEM.from_text("a ~ x; b ~ a").fit(moments)


def stacked_sem():
    row = pd.DataFrame([table().y.to_numpy()[:12]], columns=[f"y{t + 1}" for t in range(12)])
    return (ss.Intercept() + ss.AR(1)).to_sem(12).fit(row)


def counts():
    rows = table().assign(n=np.arange(32) % 5)
    model = ss.LocalLevel() + ss.NegativeBinomial(size=4, exposure="w")
    return model.fit(ss.Data(rows, target="n"))


def levels():
    rows = table().assign(n=np.arange(32) % 5, half=np.arange(32) // 16)
    effects = ss.RandomEffect([1, "x"], by="kind") + ss.RandomEffect(by=["kind", "half"])
    model, data = ss.Intercept() + effects + ss.Poisson(), ss.Data(rows, target="n")
    return model.condition(data, {name: 0.1 if "cov" in name else 0.5 for name in model.parameters})


def own_distribution():
    return conditioned(ss.LocalLevel() + Weibull(), np.exp(table().y / 3))


@attrs.frozen
class Weibull(ss.Distribution):
    default_name = "weibull"

    def log_density(self, y, signal):
        shape = self.param("shape", lower=0)
        z = shape * (sp.log(y) - signal)
        return sp.log(shape / y) + z - sp.exp(z)


def transformed():
    events = ss.Events({"e": ["2003Q2", "2008Q1"]}, after=1)
    return conditioned((ss.DampedTrend() + ss.Drift() + events + NOISE).transformed("log"), sales())


def sales():
    y = table(pd.date_range("2000", periods=32, freq="QS")).y
    return np.exp(y / 10 + np.tile([0.5, 0, -0.5, 0], 8)).round(3)


def slower():
    rows = table(pd.date_range("2020", periods=32, freq="MS")).iloc[:30]
    columns = {"a": rows.a, "b": rows.b.iloc[::3], "y": rows.y.iloc[::3]}
    data = ss.Data(columns, aggregate={"b": "mean", "y": "last"})
    return conditioned(ss.AR(1).on("a", "b", "y"), data)


def auto_patterns():
    t = np.arange(32)
    y = table(pd.date_range("2000", periods=32)).y + 9 * (t % 7 == 2) + 99 * (t >= 20)
    return (ss.Auto() + ss.Events({"seen": "2000-01-09", "unseen": "2000-02-03"})).fit(y)


KINDS = {
    "slower": slower,
    "transformed": transformed,
    "auto": lambda: ss.Auto().fit(sales()),
    "auto_patterns": auto_patterns,
    "calendar": lambda: conditioned(LEVEL + ss.TradingDays() + ss.Easter(), sales()),
    "batch": lambda: ss.fit_many(LEVEL, table()[["a", "b"]].assign(flat=1.0)),
    "distribution": counts,
    "levels": levels,
    "own_distribution": own_distribution,
    "fit_ml": lambda: LEVEL.fit(table().y),
    "fit_bootstrap": lambda: LEVEL.fit(table().y).bootstrap(8),
    "fit_em": lambda: LEVEL.fit(table().y, method="em", backend="sem"),
    "fit_als": lambda: LEVEL.fit(table().y, method=ss.ALS(lags=3)),
    "fit_mode": lambda: LEVEL.fit(table().y, method=ss.ML(priors=PRIORS)),
    "fit_bayes": lambda: LEVEL.fit(table().y, method=ss.Bayes(PRIORS, draws=300, chains=1)),
    "regressors": regressors,
    "collinear": collinear,
    "own_component": own_component,
    "equations": lambda: conditioned(market("random_walk"), table()),
    "panel": lambda: of_case("shared"),
    "repeated": lambda: of_case("repeated pairs"),
    "spans": lambda: of_case("moving means"),
    "factors": lambda: of_case("factors"),
    "correlate": lambda: of_case("correlate"),
    "weights": lambda: conditioned(
        ss.VAR(["a", "b"], q=1), ss.Data(table().shift(2), span={"b": [0.5, 1, 0.25]})
    ),
    "uneven": lambda: of_case("uneven"),
    "dynamics": lambda: conditioned(
        ss.Dynamics("a = 0.5*a[+1] + z + k*z[-1] + shock(u); z = z[-1] + shock(1); h := k/2", "a"),
        table()[["a"]],
    ),
    "continuous": lambda: conditioned(
        ss.ContinuousVAR(["a", "b"], [[-1, None], [0.2, -1]]), table()
    ),
    "exponential": lambda: conditioned(
        ss.StateSpace(ss.expm([[-1, ss.Param("k")], [0.2, -1]]), [[1, 0]], np.eye(2)),
        table()[["a"]],
    ),
    "conditional": lambda: ss.VAR(["a", "b"], 2, intercept=True, initial="conditional").fit(
        table()
    ),
    "varying": varying,
    "switching": switching,
    "switching_fit": harrison_stevens,
    "sem_fit": sem,
    "sem_stacked": stacked_sem,
    "sem_text": sem_in_text,
    "sem_items": sem_of_items,
    "sem_robust": sem_robust,
    "sem_moments": sem_of_moments,
}


def numbers_of(result):
    """Numbers and labels by name, most of which are computed and not read from the file."""
    if hasattr(result, "errors"):
        errors = pd.Series(0.0, [f"{label}: {error!r}" for label, error in result.errors.items()])
        return _listed(
            {"params": result.params, "ahead": result.forecast(3).mean, "errors": errors}
        )
    if hasattr(result, "best"):
        own = {"weights": result.models.weight, "combined": result.forecast(3).to_frame()}
        return numbers_of(result.best) | _listed(own)
    is_sem = hasattr(result, "scores")
    try:
        estimate = result.scores() if is_sem else result.states()
    except ss.ModelError:  # an SEM of ordered items, or of a covariance matrix
        return _listed(
            {name: getattr(result, name) for name in ("params", "std_errors", "indices")}
        )
    found = {
        "params": result.params,
        "loglike": [result.loglike, result.nobs],
        "mean": estimate.mean.iloc[[len(estimate.mean) // 2, -1]],
        "var": estimate.var.iloc[-1],
    }
    if hasattr(result, "std_errors"):
        found |= {"std_errors": result.std_errors, "aic": [result.aic]}
    if hasattr(result, "overidentification"):
        found["test"] = result.overidentification
    if hasattr(result, "regime_probabilities"):
        found["regimes"] = result.regime_probabilities().iloc[-1]
    if not is_sem and isinstance(estimate.mean.index, pd.DatetimeIndex):
        found["forecast"] = result.forecast(3).mean
    return _listed(found)


def _listed(found):
    return {
        name: {
            "labels": [[str(label) for label in axis] for axis in getattr(values, "axes", [])],
            "values": [None if np.isnan(x) else x for x in np.ravel(values).tolist()],
        }
        for name, values in found.items()
    }


if __name__ == "__main__":
    for kind, make in KINDS.items():
        if not (path := KEPT / f"v{VERSION}_{kind}.json").exists():
            (result := make()).save(path)
            path.with_suffix(".expected").write_text(json.dumps(numbers_of(result)) + "\n")
