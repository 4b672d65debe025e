"""Random models with distributions, against Laplace's approximation in dense algebra."""

import functools
import operator
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ssdsl as ss
from tests.random_models.cases import Case
from tests.random_models.checks import BACKENDS, REGULAR
from tests.random_models.oracle import Given

DF = 100  # Student's t is log-concave within √df of its centre


def poisson(y, signal, w, _):
    mean = w * np.exp(signal)
    return stats.poisson(mean), y - mean, mean


def negative_binomial(y, signal, w, size):
    mean = w * np.exp(signal)
    p = size / (size + mean)
    return stats.nbinom(size, p), (y - mean) * p, (y + size) * p * (1 - p)


def binomial(y, signal, w, _):
    p = special.expit(signal)
    return stats.binom(9, p), y - 9 * p, 9 * p * (1 - p)


def gamma(y, signal, w, shape):
    ratio = y * np.exp(-signal)
    return stats.gamma(shape, scale=np.exp(signal) / shape), shape * (ratio - 1), shape * ratio


def student(y, signal, w, var):
    gap, spread = y - signal, DF * var + (y - signal) ** 2
    curvature = (DF + 1) * (DF * var - gap**2) / spread**2
    return stats.t(DF, signal, var**0.5), (DF + 1) * gap / spread, curvature


def volatility(y, signal, w, _):
    square = y**2 * np.exp(-signal)
    return stats.norm(0, np.exp(signal / 2)), (square - 1) / 2, square / 2


# A term, its free parameter, and y's law with the slope and minus the curvature of its logarithm.
DISTRIBUTIONS = [
    (ss.Poisson("w"), None, poisson),
    (ss.NegativeBinomial(exposure="w"), "negative_binomial.size", negative_binomial),
    (ss.Binomial(9), None, binomial),
    (ss.Gamma(), "gamma.shape", gamma),
    (ss.StudentNoise(df=DF, name="t"), "t.var", student),
    (ss.Volatility(), None, volatility),
]


class Observed:
    """A random case, whose first series and perhaps its second are now signals."""

    def __init__(self, seed):
        case, rng = Case(seed, scaled=False), np.random.default_rng([seed, 1])
        self.case, self.own, terms = case, {}, [case.model]
        self.params, w = dict(case.params), case.rows.w.to_numpy()
        for i, name in enumerate(case.names[: rng.integers(1, 3)]):
            term, param, density = DISTRIBUTIONS[rng.integers(len(DISTRIBUTIONS))]
            if len(case.names) > 1:
                stem, term = term.name or term.default_name, term.on(name)
                term = term._with(name=f"{stem}_{name}")
                param = param and f"{param.replace('.', f'_{name}.')}[{name}]"
            terms.append(term)
            self.params |= {param: rng.uniform(2, 6)} if param else {}
            law = density(0, np.tanh(case.y[:, i]) + 0.5, w, self.params.get(param))[0]
            case.y[:, i], self.own[i] = law.rvs(random_state=rng), (density, param)
        self.model = functools.reduce(operator.add, terms)

    def laplace(self, params):
        """The log-likelihood, the approximating model, and the states; None without a mode."""
        case, (basis, signals, states) = self.case, self.case.variables(params)
        rows, series = np.nonzero(case.seen)
        y, w, loadings = case.y[case.seen], case.rows.w.to_numpy()[rows], signals[case.seen]
        wider = SimpleNamespace(is_diffuse=np.append(basis.is_diffuse, np.zeros(len(y), bool)))
        mode, is_latent = np.zeros(len(y)), np.isin(series, list(self.own))
        for _ in range(40):
            pseudo, noise, correction = y.copy(), np.zeros(len(y)), 0.0
            for i, (density, param) in self.own.items():
                at = series == i
                law, slope, weight = density(y[at], mode[at], w[at], params.get(param))
                pseudo[at], noise[at] = mode[at] + slope / weight, weight**-0.5
                correction += (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(y[at]).sum()
                correction -= stats.norm.logpdf(pseudo[at], mode[at], noise[at]).sum()
            given = Given(wider, np.hstack([loadings, np.diag(noise)]), pseudo)
            if not noise.max() < 1e3 or given.conditioning("diffuse") < REGULAR:
                return None
            step = (given.moments(padded(loadings, len(y)))[0] - mode) * is_latent
            if np.abs(step).max() < 1e-9:
                return given.loglike("diffuse") + correction, given, states
            mode += step / max(1, np.abs(step).max())
        return None


def padded(variables, count):
    return np.pad(variables, [(0, 0), (0, count)])


def check_distributions(seed):
    """The likelihood, its gradient, and the states' mode and variance, on each backend."""
    if Case(seed).layout == "spans":
        return False
    drawn = Observed(seed)
    if (found := drawn.laplace(drawn.params)) is None or found[1].rank < found[1].X.shape[1]:
        return False
    (loglike, given, states), case = found, drawn.case
    past = case.rows[~case.rows.future]
    index = past.set_index(case.keys).index
    for backend in BACKENDS:
        result = drawn.model.condition(case.data, drawn.params, backend)
        assert result.loglike == pytest.approx(loglike, abs=1e-5)
        estimate = result.states()
        for name, (variables, _) in states.items():
            expected = given.moments(padded(variables[past.index], len(given.y)))
            for part, wanted in zip((estimate.mean, estimate.var), expected, strict=True):
                assert_allclose(part.loc[index, name], wanted, rtol=1e-4, atol=1e-5, err_msg=name)
        _check_gradient(result._conditioned.likelihood, result._conditioned.theta)
    return True


def _check_gradient(likelihood, theta):
    """Along a direction that keeps zeros at zero, and correlations as they are."""
    is_scale = np.array(["var" in x or "cov" in x for x in likelihood.space.names], bool)
    move = 1e-5 * theta * np.where(is_scale, 1, np.cos(np.arange(len(theta))))
    change = (likelihood.value(theta + move) - likelihood.value(theta - move)) / 2
    for form in (likelihood, *likelihood.approximations()):
        assert form.evaluate(theta).gradient @ move == pytest.approx(change, rel=1e-4, abs=1e-9)
