"""`SEM`: the front that users call."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Literal, overload

import attrs
import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.data import DataLike
from ssdsl.errors import listing, require_count
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import read_sample
from ssdsl.methods import Method
from ssdsl.methods.bayes.posterior import PosteriorOptimum
from ssdsl.models import sem_implied as implied
from ssdsl.models.estimable import Estimable, Params
from ssdsl.optimize.objective import Optimum
from ssdsl.posteriors.sem import ConditionedSEM
from ssdsl.posteriors.simulation import Seed, generator
from ssdsl.results.sem import SEMFit, SEMResult
from ssdsl.symbolic.printing import Labelled, aligned_latex
from ssdsl.symbolic.sem import AXES, INTERCEPT, Form, Specification, read_form
from ssdsl.symbolic.symbols import MatrixLike
from ssdsl.symbolic.text.script import Script

_LATEX_NAMES = ("B", r"\Gamma", r"\Lambda", r"\tau", r"\Sigma_\zeta", r"\Sigma_\varepsilon",
                r"\Sigma_{\zeta\varepsilon}")  # fmt: skip


def _matrix(name: str, doc: str) -> property:
    def read(self: "SEM") -> sp.ImmutableSparseMatrix:
        if name not in self._matrices:
            shape = map(len, self._form.labels(name))
            self._matrices[name] = sp.ImmutableSparseMatrix(*shape, self._form.matrices[name])
        return self._matrices[name]

    return property(read, doc=doc)


class SEM(Estimable[SEMResult["SEM"], SEMFit["SEM"]]):
    """The structural equation model η = B η + Γ x + ζ, y = Λ η + τ x + ε.

    Entries are numbers or expressions in `Param`s and `Input`s, and a matrix left out is zero.
    `observed` names the columns y, `exogenous` the columns x, where "intercept" is a column of
    ones, and `latent` the variables η. The rows of the data are independent units.
    `SEM.from_text` states the same models in lavaan's syntax.

    Parameters
    ----------
    B, Gamma, Lambda, tau : matrix, optional
        The coefficients.
    zeta_cov, eps_cov, cross_cov : matrix, optional
        The covariances of ζ, of ε, and between them.
    observed, exogenous, latent : sequence of str
        The names of y, x and η.
    """

    _specification: Specification
    _conditioned, _result_class, _fit_class = ConditionedSEM, SEMResult, SEMFit

    def __init__(
        self,
        B: MatrixLike | None = None,
        Gamma: MatrixLike | None = None,
        Lambda: MatrixLike | None = None,
        tau: MatrixLike | None = None,
        zeta_cov: MatrixLike | None = None,
        eps_cov: MatrixLike | None = None,
        cross_cov: MatrixLike | None = None,
        observed: Sequence[str] = (),
        exogenous: Sequence[str] = (),
        latent: Sequence[str] | None = None,
    ) -> None:
        given = dict(zip(AXES, (B, Gamma, Lambda, tau, zeta_cov, eps_cov, cross_cov), strict=True))
        self._specification = Specification((read_form(given, observed, exogenous, latent),))
        self._require_valid()

    @classmethod
    def from_text(cls, text: str, group: str | None = None, equal: Sequence[str] = ()) -> "SEM":
        """The model that a text in lavaan's syntax states, with the defaults of its `sem`.

        Parameters
        ----------
        text : str
            Paths by `=~`, `~`, `~~` and `~ 1`; definitions by `:=`; constraints by `==`, `<`
            and `>`. It is never run as code.
        group : str, optional
            The column that splits the rows into groups, each with its own parameters. The data
            tell the groups, so the parameters have their full names in the fit's `model`.
        equal : list of {"loadings", "intercepts", "residuals", "regressions"}
            The kinds of path that are the same in all groups.

        Returns
        -------
        SEM
            With several groups, its matrices are those of the first.
        """
        script = Script(text, group, equal)
        return cls._of(script.specification(None))._require_valid()

    def _require_valid(self) -> "SEM":
        self._specification.space  # noqa: B018 (refuses bounds that make a variance negative)
        for numeric in self._numerics:
            numeric.require_valid_numbers()
        return self

    @classmethod
    def _of(cls, stated: Form | Specification) -> "SEM":
        sem = cls.__new__(cls)
        sem._specification = Specification((stated,)) if isinstance(stated, Form) else stated
        return sem

    def __reduce__(self) -> tuple[Callable[[Specification], "SEM"], tuple[Specification]]:
        return SEM._of, (self._specification,)

    def _with_groups(self, groups: tuple[str, ...]) -> "SEM":
        if groups == self._specification.groups and not self._specification.awaits_groups:
            return self
        assert self._specification.script is not None  # only a text can have groups
        return SEM._of(self._specification.script.specification(groups))._require_valid()

    @property
    def _form(self) -> Form:
        return self._specification.forms[0]

    @cached_property
    def _numerics(self) -> list[Numeric]:
        return [Numeric(form) for form in self._specification.forms]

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
        return self._specification.space.names

    @property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        """The symbol of each free parameter and input, by name."""
        return {x.name: x for x in (*self._specification.space.params, *self._form.inputs)}

    @cached_property
    def implied_cov(self) -> implied.ImpliedCov:
        """Var(y | x) as a sympy matrix. `implied_cov(params)` gives it in numbers."""
        return implied.implied_cov(self._form)

    @cached_property
    def implied_mean(self) -> sp.ImmutableMatrix:
        """E[y | x] as a sympy column, in the `Input`s of the exogenous columns."""
        return implied.implied_mean(self._form)

    def _likelihood(
        self, data: DataLike, backend: str, kind: str | None
    ) -> tuple["SEM", SEMLikelihood]:
        sample = read_sample(self._specification, data)
        model = self._with_groups(sample.labels)
        return model, SEMLikelihood(model._specification, model._numerics, sample)

    def _fit_at(self, likelihood: Likelihood, optimum: Optimum, method: Method) -> SEMFit["SEM"]:
        if not isinstance(optimum, PosteriorOptimum):  # priors may tell mirror images apart
            optimum = attrs.evolve(optimum, theta=likelihood.oriented(optimum.theta))
        # Among the many information matrices of a search, rounding gives some a full rank.
        return super()._fit_at(likelihood, attrs.evolve(optimum, identified=False), method)

    def _in_brief(self) -> str:
        return f"an SEM of {listing(self.observed)}"

    def loglike(self, frame: DataLike, params: Params) -> float:  # type: ignore[override]
        """The log-likelihood of the cells of `frame` that are not missing, at `params`.

        Parameters
        ----------
        frame : DataFrame
            A row for each unit.
        params : mapping
            The value of each free parameter, by name.

        Returns
        -------
        float
        """
        return super().loglike(frame, params)

    def fit(  # type: ignore[override]
        self,
        frame: DataLike,
        method: Literal["ml", "bayes"] | Method = "ml",
        start: Params | None = None,
        progress: bool | None = None,
    ) -> SEMFit["SEM"]:
        """Estimates the parameters by full-information maximum likelihood.

        Parameters
        ----------
        frame : DataFrame
            A row for each unit, with the observed and exogenous columns. NaN is missing.
        method : {"ml", "bayes"}, ML or Bayes
            The method, with or without options.
        start, progress
            As in `Model.fit`.

        Returns
        -------
        Fit
            With `table`, `indices`, `modifications()`, `scores()` and the diagram in `plot()`.
        """
        return self._fitted(frame, method, "", None, start, progress)

    @overload
    def simulate(
        self, n: pd.DataFrame | int, params: Params, seed: Seed = ..., states: Literal[False] = ...
    ) -> pd.DataFrame: ...
    @overload
    def simulate(
        self, n: pd.DataFrame | int, params: Params, seed: Seed = ..., *, states: Literal[True]
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...
    def simulate(
        self, n: pd.DataFrame | int, params: Params, seed: Seed = None, states: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """A DataFrame of random rows, or with `states` the pair (rows, η).

        Parameters
        ----------
        n : int or DataFrame
            A number of rows, or a frame that gives the exogenous columns, inputs and groups. These
            come back beside the observed columns, so that the result can be fitted.
        params : mapping
            The value of each free parameter, by name.
        seed : int or numpy.random.Generator, optional
            Makes the draw repeat.
        states : bool
            Asks for η too.

        Returns
        -------
        DataFrame, or a pair of them
        """
        form = self._form
        if np.isscalar(n):
            n = pd.DataFrame(index=range(require_count("`n`", n, 1)))
        sample = read_sample(self._specification, n, with_observed=False)
        model, rng = self, generator(seed)
        if not set(sample.labels) < set(self._specification.groups):
            model = self._with_groups(sample.labels)
        space = model._specification.space
        theta, columns = space.vector(params), np.nan_to_num(sample.values)
        y, latent = (np.empty((len(columns), len(x))) for x in (form.observed, form.latent))
        for label, rows in zip(sample.labels, sample.members(), strict=True):
            numeric = model._numerics[model._specification.groups.index(label)]
            group_theta = theta[space.positions(numeric.form.params) or []]
            y[rows], latent[rows] = implied.draw(numeric, columns[rows], group_theta, rng)
        given = dict(zip(form.columns, sample.values.T, strict=True))
        given.pop(INTERCEPT, None)
        if sample.groups is not None and (script := self._specification.script) and script.group:
            given[script.group] = np.array(sample.labels)[sample.groups]
        drawn = dict(zip(form.observed, y.T, strict=True))
        frame = pd.DataFrame(drawn | given | drawn, sample.index)
        factors = pd.DataFrame(latent, sample.index, list(form.latent)).iloc[:, form.factors]
        return (frame, factors) if states else frame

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
