"""Random sums of components, with their moments from the textbook's polynomials in 50 digits."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import mpmath as mp
import numpy as np

import ssdsl as ss

DIGITS = 50


class Process(NamedTuple):
    """ar(L) differences(L) x = Σ ma(L) e, over independent shocks e."""

    frequencies: list  # of the unit roots, in turns per period
    ar: list
    shocks: list  # of (variance, ma)


def product(*polynomials):
    found = np.array([mp.mpf(1)])
    for polynomial in polynomials:
        found = np.convolve(found, np.array([mp.mpf(x) for x in polynomial]))
    return found


def turn(frequency):
    return mp.expjpi(2 * mp.mpf(frequency.numerator) / frequency.denominator)


def differences(frequencies):
    real = {Fraction(0): [1, -1], Fraction(1, 2): [1, 1]}
    return product(*(real.get(f) or [1, -2 * turn(f).real, 1] for f in frequencies))


def harmonics(period, count):
    return [j / Fraction(str(period)) for j in range(1, count + 1)]


def wave(frequency, var):
    if frequency == Fraction(1, 2):
        return Process([frequency], [1], [(var, [1])])
    z = turn(frequency)
    return Process([frequency], [1], [(var, [1, -z.real]), (var, [0, z.imag])])


def stable(rng, order, largest=0.97):
    """The coefficients after the 1 of a polynomial with its roots outside the unit circle."""
    roots = []
    while len(roots) < order:
        size = rng.uniform(0.2, largest)
        pair = size * np.exp(np.array([1j, -1j]) * rng.uniform(0, np.pi))
        is_pair = order - len(roots) > 1 and rng.random() < 0.5
        roots += list(pair) if is_pair else [size * rng.choice([-1, 1])]
    return np.atleast_1d(np.poly(roots)).real[1:].tolist()


def numbered(field, values):
    return {f"{field}{k}": x for k, x in enumerate(values, 1)}


def random_term(rng, name):
    """A component, the values of its parameters, and the processes that it is the sum of."""
    var, other = 10 ** rng.uniform(-4, 1, 2)
    zero, values = Fraction(0), {"var": var}
    match rng.integers(10):
        case 0:
            return ss.LocalLevel(name=name), values, [Process([zero], [1], [(var, [1])])]
        case 1:
            process = Process([zero] * 2, [1], [(var, [1, -1]), (other, [1])])
            values = {"level_var": var, "slope_var": other}
            return ss.LocalLinearTrend(name=name), values, [process]
        case 2:
            order = int(rng.integers(1, 4))
            process = Process([zero] * order, [1], [(var, [1])])
            return ss.SmoothTrend(order, name=name), values, [process]
        case 3:
            period = int(rng.choice([2, 3, 4, 7, 12, 52]))
            process = Process(harmonics(period, period // 2), [1], [(var, [1])])
            return ss.Seasonal(period, name=name), values, [process]
        case 4:
            period, count = [(4, 2), (7, 3), (12, 6), (12, 2), (52.18, 3), (365.25, 2)][
                rng.integers(6)
            ]
            waves = [wave(f, var) for f in harmonics(period, count)]
            return ss.Seasonal(period, harmonics=count, name=name), values, waves
        case 5:
            period, damping = rng.uniform(2.5, 60), rng.uniform(0.5, 0.995)
            z = damping * mp.expjpi(2 / mp.mpf(period))
            shocks = [(var, [1, -z.real]), (var, [0, z.imag])]
            values |= {"period": period, "damping": damping}
            return ss.Cycle(name=name), values, [Process([], [1, -2 * z.real, abs(z) ** 2], shocks)]
        case 6:
            ar = stable(rng, int(rng.integers(1, 5)))
            values |= numbered("phi", np.negative(ar))
            return ss.AR(len(ar), name=name), values, [Process([], [1, *ar], [(var, [1])])]
        case 7:
            ar, ma = (stable(rng, int(rng.integers(3))) for _ in range(2))
            values |= numbered("phi", np.negative(ar)) | numbered("theta", ma)
            process = Process([], [1, *ar], [(var, [1, *ma])])
            return ss.ARMA(len(ar), len(ma), name=name), values, [process]
        case 8:
            (p, d, q, P, D, Q), s = map(int, rng.integers(2, size=6)), int(rng.choice([4, 12]))
            ar, ma, slow_ar, slow_ma = (stable(rng, order) for order in (p, q, P, Q))
            values |= numbered("phi", np.negative(ar)) | numbered("theta", ma)
            values |= numbered("seasonal_phi", np.negative(slow_ar))
            values |= numbered("seasonal_theta", slow_ma)
            below, above = (
                product([1, *fast], *([1, *[0] * (s - 1), x] for x in slow))
                for fast, slow in ((ar, slow_ar), (ma, slow_ma))
            )
            process = Process([zero] * (d + D) + harmonics(s, s // 2) * D, below, [(var, above)])
            return ss.ARIMA((p, d, q), (P, D, Q, s), name=name), values, [process]
    return ss.MeasurementNoise(name=name), values, [Process([], [1], [(var, [1])])]


def nested(terms):
    """The terms' processes, where a season leaves to shorter ones the frequencies they share."""
    seasons = [(term.period, own) for term, _, own in terms if isinstance(term, ss.Seasonal)]
    for term, values, own in terms:
        if isinstance(term, ss.Seasonal):
            taken = all_frequencies(x for s, other in seasons if s < term.period for x in other)
            whole = all_frequencies(own)
            kept = [f for f in whole if f not in taken]
            if 0 < len(kept) < len(whole):
                yield from (wave(f, values["var"]) for f in kept)
                continue
        yield from own


@mp.workdps(DIGITS)
def random_sum(seed):
    rng = np.random.default_rng(seed)
    terms = [random_term(rng, f"term{k}") for k in range(rng.integers(2, 5))]
    params = {f"{term.name}.{x}": float(v) for term, own, _ in terms for x, v in own.items()}
    return sum(term for term, _, _ in terms), params, list(nested(terms))


def all_frequencies(processes):
    every = Counter()
    for process in processes:
        every |= Counter(process.frequencies)
    return every


def of_arma(ar, ma, lags):
    """By the linear equations in the ψ weights (Brockwell and Davis's second method)."""
    ar, p, psi = product(ar), len(ar) - 1, []
    for j, x in enumerate(ma):
        psi.append(x - mp.fsum(ar[i] * psi[j - i] for i in range(1, min(j, p) + 1)))
    right = [mp.fdot(ma[k:], psi[: len(ma[k:])]) for k in range(max(lags, p) + 1)]
    equations = mp.zeros(p + 1)
    for k, i in np.ndindex(p + 1, p + 1):
        equations[k, abs(k - i)] += ar[i]
    gamma = list(mp.lu_solve(equations, right[: p + 1]))
    for k in range(p + 1, lags + 1):
        gamma.append(right[k] - mp.fsum(ar[i] * gamma[k - i] for i in range(1, p + 1)))
    return np.array(gamma[: lags + 1])


def differenced(processes):
    """Each shock's (variance, ar, ma) once all the unit roots are differenced away."""
    every = all_frequencies(processes)
    for frequencies, ar, shocks in processes:
        others = differences((every - Counter(frequencies)).elements())
        yield from ((var, ar, product(ma, others)) for var, ma in shocks)


@mp.workdps(DIGITS)
def autocovariances(processes, lags):
    parts = (var * of_arma(ar, ma, lags) for var, ar, ma in differenced(processes))
    return sum(parts).astype(float)


@mp.workdps(DIGITS)
def spectrum(processes, omega):
    def gain(polynomial):
        return abs(mp.polyval(list(polynomial), mp.expj(omega))) ** 2

    parts = (var * gain(ma) / gain(ar) for var, ar, ma in differenced(processes))
    return float(mp.fsum(parts) / (2 * mp.pi))


@mp.workdps(2 * DIGITS)
def moving_average(processes, near):
    """The `ma` and `var` with the sum's autocovariances, by Newton's method from a ReducedForm."""
    parts = [
        (var, product(ma, *(x.ar for x in processes if x is not process), others))
        for process in processes
        for others in [
            differences((all_frequencies(processes) - Counter(process.frequencies)).elements())
        ]
        for var, ma in process.shocks
    ]
    size = max(len(near.ma), *(len(ma) for _, ma in parts))
    gamma = sum(var * of_arma([1], ma, size - 1) for var, ma in parts)
    factor = [*(product(near.ma) * mp.sqrt(near.var)), *[0] * (2 * size)]
    for _ in range(6):
        slopes = [[factor[j + k] + factor[j - k] for j in range(size)] for k in range(size)]
        fitted = of_arma([1], factor[:size], size - 1)
        factor[:size] = mp.lu_solve(slopes, list(gamma + fitted))
    return (np.array(factor[:size]) / factor[0]).astype(float), float(factor[0] ** 2)
