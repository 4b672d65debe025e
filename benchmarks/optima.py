"""How often the default fit reaches the best of 25 random starts, on real series.

python benchmarks/optima.py
"""

import warnings

import numpy as np
from real_series import real_series

import ssdsl as ss

NOISE = ss.MeasurementNoise()
MODELS = {
    "trend + seasonal + noise": lambda s: ss.LocalLinearTrend() + ss.Seasonal(s) + NOISE,
    "airline": lambda s: ss.ARIMA((0, 1, 1), (0, 1, 1, s)),
    "ARIMA(2,1,2)": lambda s: ss.ARIMA((2, 1, 2)),
    "trend + cycle + noise": lambda s: ss.LocalLinearTrend() + ss.Cycle() + NOISE,
    "trend + seasonal + AR(2) + noise": (
        lambda s: ss.LocalLinearTrend() + ss.Seasonal(s) + ss.AR(2) + NOISE
    ),
}


def random_start(model, y, rng):
    """Variances over five decades, any period, and lag polynomials anywhere that is stable."""
    start = {}
    for name in model.parameters:
        if name.endswith("var"):
            start[name] = np.nanvar(np.diff(y)) * 10 ** rng.uniform(-5, 0)
        elif name.endswith("period"):
            start[name] = 2 * (len(y) / 2) ** rng.uniform(0.02, 1)
        elif name.endswith("damping"):
            start[name] = rng.uniform(0.3, 0.99)
        else:
            start[name] = rng.uniform(-0.95, 0.95)
        if name.endswith("2"):
            start[name[:-1] + "1"] *= 1 - start[name] if "phi" in name else 1 + start[name]
    return start


def best_of_random_starts(model, y, rng):
    return max(model.fit(y, start=random_start(model, y, rng)).loglike for _ in range(25))


def shortfall(model, y, rng):
    return best_of_random_starts(model, y, rng) - model.fit(y).loglike


def main():
    warnings.simplefilter("ignore")
    series, rng = list(real_series()), np.random.default_rng(0)
    for label, build in MODELS.items():
        short = np.array([shortfall(build(period), y, rng) for _, period, y in series])
        print(
            f"{label}: within 0.01 on {(short < 0.01).sum()} of {len(short)}, "
            f"worst {max(short.max(), 0):.2f}; better than all 25 on {(short < -0.01).sum()}"
        )


if __name__ == "__main__":
    main()
