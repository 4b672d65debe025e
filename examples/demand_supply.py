"""Demand and supply with coefficients that drift, after Yang and Chen, and Kmenta's market.

Yang and Chen's data on scooters are unpublished, so a market of the same shape is simulated:
72 months, two shifters of demand and two of supply.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssdsl as ss

HERE = Path(__file__).parent
ENDOGENOUS = ["quantity", "price"]
NOISE = ss.MeasurementNoise().on(*ENDOGENOUS, correlated=True)
EQUATIONS = {
    "demand": ss.Equation("quantity", ["price", "advertising", "houses"]),
    "supply": ss.Equation("quantity", ["price", "wage", "trend"]),
}
SLOPES = {"demand.price": -0.8, "supply.price": 0.6}
FIRST_VALUES = {
    "demand.intercept": 3.0,
    "demand.advertising": 1.5,
    "demand.houses": 1.0,
    "supply.intercept": 1.0,
    "supply.wage": -1.5,
    "supply.trend": 1.0,
}


def simulate(months: int = 72, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The market, and its true structural coefficients."""
    rng = np.random.default_rng(seed)
    index = pd.period_range("1987-01", periods=months, freq="M")
    data = pd.DataFrame(rng.normal(size=(months, 3)), index, ["advertising", "houses", "wage"])
    data["trend"] = np.linspace(-1.7, 1.7, months)
    steps = rng.normal(0, 0.06, (months, len(FIRST_VALUES)))
    truth = pd.DataFrame(steps.cumsum(axis=0), index, list(FIRST_VALUES)) + pd.Series(FIRST_VALUES)
    shift = {name: rng.normal(0, 0.15, months) for name in EQUATIONS}
    for label, path in truth.items():
        name, column = label.split(".")
        shift[name] = shift[name] + path * data.get(column, 1)
    gap = SLOPES["supply.price"] - SLOPES["demand.price"]
    data["price"] = (shift["demand"] - shift["supply"]) / gap
    data["quantity"] = shift["demand"] + SLOPES["demand.price"] * data["price"]
    return data, truth


def yang_and_chen(data: pd.DataFrame) -> ss.Fit:
    """Their model: the free coefficients follow a VAR, from an estimated mean."""
    size = len(FIRST_VALUES)
    initial = ss.Known([ss.Param(f"mu{i + 1}") for i in range(size)], np.eye(size), at=0)
    market = ss.SimultaneousEquations(EQUATIONS, ENDOGENOUS, dynamics="var", initial=initial)
    print(market.restrictions)
    constant = (ss.SimultaneousEquations(EQUATIONS, ENDOGENOUS) + NOISE).fit(data)
    start = constant.params.to_dict()
    for i, value in enumerate(constant.states().mean.iloc[0], 1):
        start |= {f"mu{i}": value, f"equations.phi[{i},{i}]": 1, f"equations.var[{i}]": 0.01}
        start |= {f"equations.phi[{i},{j}]": 0 for j in range(1, size + 1) if j != i}
    # The likelihood has no maximum: it grows without bound as one month is predicted exactly. ML
    # says so in an error, and EM in a warning. Like the paper, this stops after 25 iterations.
    with warnings.catch_warnings(action="ignore", category=ss.ConvergenceWarning):
        return (market + NOISE).fit(data, method=ss.EM(max_iter=25), start=start)


def draw(fits: dict[str, ss.Fit], truth: pd.DataFrame) -> Figure:
    """Each fit's BIC by iteration, and its structural coefficients with 95% intervals."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[1, 2])
    traces, panels = above.subplots(1, len(fits)), below.subplots(2, 3, sharex=True).ravel()
    months = truth.index.to_timestamp()
    for panel, name in zip(panels, truth, strict=True):
        panel.plot(months, truth[name], "k--", label="truth")
        panel.set_title(name)
    for k, (label, fit) in enumerate(fits.items()):
        traces[k].plot(fit.history.bic, color=f"C{k}")
        traces[k].set(title=label, xlabel="iteration", ylabel="BIC")
        paths = fit.coefficient_paths()
        lower, upper = paths.interval()
        for panel, name in zip(panels, truth, strict=True):
            panel.plot(months, paths.mean[name], color=f"C{k}", label=label)
            panel.fill_between(months, lower[name], upper[name], color=f"C{k}", alpha=0.2, lw=0)
    panels[0].legend()
    return figure


def kmenta() -> ss.Fit:
    """With constant coefficients the profile likelihood is that of FIML."""
    equations = {
        "demand": ss.Equation("quantity", ["price", "income"]),
        "supply": ss.Equation("quantity", ["price", "farm_price", "trend"]),
    }
    model = ss.SimultaneousEquations(equations, ENDOGENOUS) + NOISE
    return model.fit(pd.read_csv(HERE / "data" / "kmenta.csv"), method="em", likelihood="profile")


def main() -> None:
    data, truth = simulate()
    walks = ss.SimultaneousEquations(EQUATIONS, ENDOGENOUS, dynamics="random_walk") + NOISE
    fits = {"Yang and Chen's VAR": yang_and_chen(data), "random walks": walks.fit(data, "em")}
    slopes = {label: fit.params[list(SLOPES)] for label, fit in fits.items()}
    print(pd.DataFrame({"truth": SLOPES, **slopes}).round(3), end="\n\n")
    (HERE / "output").mkdir(exist_ok=True)
    draw(fits, truth).savefig(HERE / "output" / "demand_supply.png", dpi=110)

    food = kmenta()
    print(f"Kmenta's market: log-likelihood {food.loglike:.4f}")
    print(pd.concat([food.params[list(SLOPES)], food.coefficients.estimate]).round(4).to_string())


if __name__ == "__main__":
    main()
