"""`SEM`: the front that users call."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.errors import ConvergenceWarning, ModelError, listing, require_count
from ssdsl.likelihoods.sem.likelihood import Likelihood
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import read_sample
from ssdsl.methods.ml import ML
from ssdsl.models import sem_implied as implied
from ssdsl.optimize.progress import Progress
from ssdsl.results.sampling import generator
from ssdsl.sem.fit import SEMFit
from ssdsl.sem.fitting import maximize
from ssdsl.symbolic.printing import Labelled, aligned_latex
from ssdsl.symbolic.sem import AXES, INTERCEPT, Form, read_form

Params = Mapping[str, float]
_LATEX_NAMES = ("B", r"\Gamma", r"\Lambda", r"\tau", r"\Sigma_\zeta", r"\Sigma_\varepsilon",
                r"\Sigma_{\zeta\varepsilon}")  # fmt: skip


def _matrix(name: str, doc: str) -> Any:
    def read(self: "SEM") -> sp.ImmutableSparseMatrix:
        if name not in self._matrices:
            shape = map(len, self._form.labels(name))
            self._matrices[name] = sp.ImmutableSparseMatrix(*shape, self._form.matrices[name])
        return self._matrices[name]

    return property(read, doc=doc)


class SEM:
    """The structural equation model η = B η + Γ x + ζ, y = Λ η + τ x + ε.

    Entries are numbers or expressions in `Param`s and `Input`s, and a matrix left out is zero.
    `observed` names the columns y, `exogenous` the columns x, where "intercept" is a column of
    ones, and `latent` the variables η. The rows of the data are independent units.
    """

    _form: Form

    def __init__(
        self,
        B: Any = None,
        Gamma: Any = None,
        Lambda: Any = None,
        tau: Any = None,
        zeta_cov: Any = None,
        eps_cov: Any = None,
        cross_cov: Any = None,
        observed: Sequence[str] = (),
        exogenous: Sequence[str] = (),
        latent: Sequence[str] | None = None,
    ) -> None:
        given = dict(zip(AXES, (B, Gamma, Lambda, tau, zeta_cov, eps_cov, cross_cov), strict=True))
        self._form = read_form(given, observed, exogenous, latent)
        self._form.space  # noqa: B018 (bounds that make a variance negative are refused here)
        self._numeric.require_valid_numbers()

    @classmethod
    def _of(cls, form: Form) -> "SEM":
        sem = cls.__new__(cls)
        sem._form = form
        return sem

    def __reduce__(self) -> tuple[Any, ...]:
        return SEM._of, (self._form,)

    @cached_property
    def _numeric(self) -> Numeric:
        return Numeric(self._form)

    @cached_property
    def _matrices(self) -> dict[str, sp.ImmutableSparseMatrix]:
        return {}

    B = _matrix("B", "The effects of the latent variables on one another.")
    Gamma = _matrix("Gamma", "The effects of the exogenous variables on the latent ones.")
    Lambda = _matrix("Lambda", "The loadings of the observed variables on the latent ones.")
    tau = _matrix("tau", "The effects of the exogenous variables on the observed ones.")
    zeta_cov = _matrix("zeta_cov", "Var ζ.")
    eps_cov = _matrix("eps_cov", "Var ε.")
    cross_cov = _matrix("cross_cov", "Cov(ζ, ε).")

    @property
    def observed(self) -> tuple[str, ...]:
        """The names of the columns y."""
        return self._form.observed

    @property
    def exogenous(self) -> tuple[str, ...]:
        """The names of the columns x."""
        return self._form.exogenous

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the variables η."""
        return self._form.latent

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._form.space.names

    @property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        """The symbol of each free parameter and input, by name."""
        return {symbol.name: symbol for symbol in (*self._form.params, *self._form.inputs)}

    @cached_property
    def implied_cov(self) -> implied.ImpliedCov:
        """Var(y | x) as a sympy matrix. `implied_cov(params)` gives it in numbers."""
        return implied.implied_cov(self._form)

    def loglike(self, frame: Any, params: Params) -> float:
        """The log-likelihood of the cells that are not missing, at `params`."""
        likelihood = Likelihood(self._numeric, read_sample(self._form, frame))
        return likelihood.at(self._form.space.vector(params)).loglike

    def fit(
        self,
        frame: Any,
        method: str | ML = "ml",
        start: Params | None = None,
        progress: bool | None = None,
    ) -> SEMFit:
        """Estimates the parameters by full-information maximum likelihood.

        `method` may be `ML(...)` with options. `start` gives start values for some or all
        parameters. `progress` turns the progress bar on or off; by default only slow fits show it.
        """
        options = ML() if isinstance(method, str) and method == "ml" else method
        if not isinstance(options, ML):
            raise ModelError(f"An SEM is fitted by 'ml' or ML(...), not by {method!r}.")
        sample = read_sample(self._form, frame)
        given = {} if start is None else self._form.space.partial(start, "start")
        with Progress(progress, options.label) as bar:
            optimum = maximize(Likelihood(self._numeric, sample), options, given, bar)
        fit = SEMFit(self, sample, optimum)
        if not fit.converged:
            advice = "Raise `max_iter`, give a `start`, or simplify the model."
            warnings.warn(f"ML stopped short of an optimum. {advice}", ConvergenceWarning, 2)
        elif names := fit._unidentified:
            warnings.warn(
                f"The data do not identify {listing(names)}: other values fit as well. Fix or tie "
                "some; each latent variable needs a fixed loading or a fixed variance.",
                stacklevel=2,
            )
        return fit

    def simulate(self, n: Any, params: Params, seed: Any = None, states: bool = False) -> Any:
        """A DataFrame of random rows, or with `states` the pair (rows, η).

        `n` is their number, or a frame that gives the exogenous columns and inputs. These come
        back beside the observed columns, so that the result can be fitted.
        """
        form = self._form
        if np.isscalar(n):
            n = pd.DataFrame(index=range(require_count("`n`", n, 1)))
        sample = read_sample(form, n, with_observed=False)
        y, latent = implied.draw(
            self._numeric, np.nan_to_num(sample.values), form.space.vector(params), generator(seed)
        )
        given = dict(zip(form.columns, sample.values.T, strict=True))
        given.pop(INTERCEPT, None)
        drawn = dict(zip(form.observed, y.T, strict=True))
        frame = pd.DataFrame(drawn | given | drawn, sample.index)
        return (frame, pd.DataFrame(latent, sample.index, list(form.latent))) if states else frame

    def _labelled(self) -> list[Labelled]:
        form = self._form
        return [Labelled(name, form.matrices[name], *form.labels(name)) for name in AXES]

    def __repr__(self) -> str:
        equations = (
            "η = B η + Gamma x + ζ        Var ζ = zeta_cov\n"
            "y = Lambda η + tau x + ε     Var ε = eps_cov,  Cov(ζ, ε) = cross_cov"
        )
        return "\n\n".join([equations, *(m.text() for m in self._labelled() if m.entries)])

    def _repr_latex_(self) -> str:
        lines = [r"\eta &= B \eta + \Gamma x + \zeta", r"y &= \Lambda \eta + \tau x + \varepsilon"]
        named = zip(_LATEX_NAMES, self._labelled(), strict=True)
        return aligned_latex(lines + [f"{name} &= {m.latex()}" for name, m in named if m.entries])
