"""`SEM`: the front that users call."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Literal, overload

import attrs
import numpy as np
import pandas as pd
import sympy as sp

from ssdsl.data.covariance import Covariance
from ssdsl.errors import ModelError, listing, require_count, warn
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import SEMData, read_sample
from ssdsl.limits import MAX_PERIODS
from ssdsl.memo import remembered
from ssdsl.methods import ALS, Method, MethodName, method_named
from ssdsl.methods.bayes.posterior import PosteriorOptimum
from ssdsl.models.estimable import Estimable, LikelihoodKind, Params, estimate, fit_warnings
from ssdsl.optimize.objective import Optimum
from ssdsl.posteriors.sem import ConditionedSEM
from ssdsl.posteriors.sem_simulation import simulated
from ssdsl.posteriors.simulation import Seed, generator
from ssdsl.results.sem import SEMFit, SEMResult
from ssdsl.symbolic.printing import Labelled, aligned_latex
from ssdsl.symbolic.sem import AXES, Form, ImpliedCov, Specification, implied_cov, implied_mean
from ssdsl.symbolic.sem_matrices import read_form
from ssdsl.symbolic.symbols import MatrixLike
from ssdsl.symbolic.text.script import Script

_MOST_DRAWN = 10 * MAX_PERIODS  # rows times variables
_LATEX_NAMES = ("B", r"\Gamma", r"\Lambda", r"\tau", r"\Sigma_\zeta", r"\Sigma_\varepsilon",
                r"\Sigma_{\zeta\varepsilon}")  # fmt: skip


def _matrix(name: str, doc: str) -> property:
    @remembered
    def read(self: "SEM") -> sp.ImmutableSparseMatrix:
        shape = map(len, self._form.labels(name))
        matrix = sp.ImmutableSparseMatrix(*shape, self._form.matrices[name])
        return matrix.doit() if self._form.thresholds else matrix

    return property(read, doc=doc)


def _rows_to_draw(n: pd.DataFrame | int, width: int) -> pd.DataFrame:
    if isinstance(n, Covariance):
        raise ModelError("`n` must be a number of rows, or a frame of them, not a `Covariance`.")
    if not np.isscalar(n):
        return n
    if (count := require_count("`n`", n, 1)) * width > _MOST_DRAWN:
        raise ModelError(f"`n` is {count:,}; the limit for this model is {_MOST_DRAWN // width:,}.")
    return pd.DataFrame(index=range(count))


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
    def from_text(
        cls,
        text: str,
        group: str | None = None,
        equal: Sequence[str] = (),
        defaults: Literal["sem", "growth", "lavaan"] = "sem",
        ordered: Sequence[str] = (),
        cluster: str | None = None,
    ) -> "SEM":
        """The model that a text in lavaan's syntax states.

        The data tell the groups, the levels of categorical predictors and the categories of ordered
        variables, so the parameters have their full names in the fit's `model`.

        Parameters
        ----------
        text : str
            Paths by `=~`, `~`, `~~` and `~ 1`; thresholds by `|` and scale factors by `~*~`;
            definitions by `:=`; constraints by `==`, `<` and `>`. It is never run as code.
        group : str, optional
            The column that splits the rows into groups, each with its own parameters.
        equal : list of str
            The kinds of path that are the same in all groups: "loadings", "intercepts", "means",
            "thresholds", "regressions", "residuals", "residual.covariances", "lv.variances" and
            "lv.covariances".
        defaults : {"sem", "growth", "lavaan"}
            The function of lavaan whose defaults fill in what the text leaves unsaid.
        ordered : list of str
            The columns that are ordered indicators, besides any ordered Categoricals.
        cluster : str, optional
            The column within whose values rows may be dependent, for `fit.robust` and for ALS.

        Returns
        -------
        SEM
            With several groups, its matrices are those of the first.
        """
        script = Script(text, group, equal, defaults, ordered, cluster)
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

    def _as(self, specification: Specification) -> "SEM":
        if specification is self._specification:
            return self
        return SEM._of(specification)._require_valid()

    @property
    def _form(self) -> Form:
        return self._specification.forms[0]

    @cached_property
    def _numerics(self) -> list[Numeric]:
        return [Numeric(form) for form in self._specification.forms]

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
    def implied_cov(self) -> ImpliedCov:
        """Var(y | x) as a sympy matrix. `implied_cov(params)` gives it in numbers."""
        return implied_cov(self._form)

    @cached_property
    def implied_mean(self) -> sp.ImmutableMatrix:
        """E[y | x] as a sympy column, in the `Input`s of the exogenous columns."""
        return implied_mean(self._form)

    def _likelihood(
        self, data: SEMData, backend: str = "", kind: str | None = None
    ) -> tuple["SEM", SEMLikelihood]:
        coded, sample = read_sample(self._specification, data)
        model = self._as(coded.given(sample.labels, coded.coding))
        return model, SEMLikelihood(model._specification, model._numerics, sample)

    def _fit_at(self, likelihood: Likelihood, optimum: Optimum, method: Method) -> SEMFit["SEM"]:
        if not isinstance(optimum, PosteriorOptimum):  # priors may tell mirror images apart
            optimum = attrs.evolve(optimum, theta=likelihood.oriented(optimum.theta))
        # Among the many information matrices of a search, rounding gives some a full rank.
        is_identified = optimum.identified and isinstance(method, ALS)
        return super()._fit_at(likelihood, attrs.evolve(optimum, identified=is_identified), method)

    def _in_brief(self) -> str:
        return f"an SEM of {listing(self.observed)}"

    def loglike(self, frame: SEMData, params: Params) -> float:  # type: ignore[override]
        """The log-likelihood of the cells of `frame` that are not missing, at `params`.

        Parameters
        ----------
        frame : DataFrame or Covariance
            A row for each unit, or their moments.
        params : mapping
            The value of each free parameter, by name.

        Returns
        -------
        float
        """
        return self.condition(frame, params).loglike

    def condition(  # type: ignore[override]
        self,
        data: SEMData,
        params: Params,
        backend: str = "",
        likelihood: LikelihoodKind | None = None,
        draws: None = None,
    ) -> SEMResult["SEM"]:
        """Latent scores and the path diagram, at given parameters.

        Parameters
        ----------
        data, params
            As in `loglike`.
        backend, likelihood
            Without effect: an SEM has one of each.
        draws : None
            A number is refused, since an SEM needs no importance sampling.

        Returns
        -------
        Result
        """
        model, objective = self._likelihood(data)
        if draws is not None:
            objective.sampled(draws)
        theta = objective.space.vector(params)
        loglike = None if objective.form.thresholds else float(objective.density(theta))
        return SEMResult(model, ConditionedSEM(objective, theta, loglike))

    def fit(  # type: ignore[override]
        self,
        frame: SEMData,
        method: Literal["ml", "als", "bayes"] | Method | None = None,
        start: Params | None = None,
        progress: bool | None = None,
    ) -> SEMFit["SEM"]:
        """Estimates the parameters.

        Parameters
        ----------
        frame : DataFrame or Covariance
            A row for each unit, with the observed and exogenous columns, in which NaN is missing;
            or the moments of those rows. With groups, a mapping gives each label its `Covariance`.
        method : {"ml", "als", "bayes"}, ML, ALS or Bayes, optional
            The method, with or without options. The default is full-information maximum likelihood.
            Ordered indicators have only "als", which is then lavaan's WLSMV.
        start, progress
            As in `Model.fit`.

        Returns
        -------
        Fit
            With `table`, `indices`, `robust`, `modifications()`, `scores()` and the diagram in
            `plot()`.
        """
        model, likelihood = self._likelihood(frame)
        usual: MethodName = "als" if likelihood.form.thresholds else "ml"
        estimator = method_named(usual if method is None else method)
        if not isinstance(estimator, ALS):
            likelihood.require_continuous()
        objective = estimator._maximised(likelihood)
        if likelihood.form.thresholds and not (likelihood.space.params or start):
            optimum = Optimum(np.zeros(0), True, np.zeros(0), cov=np.zeros((0, 0)))
        else:
            optimum = estimate(objective, estimator, start, progress)
        fit = model._fit_at(objective, optimum, estimator)
        for message, category in fit_warnings(fit):
            warn(message, category)
        return fit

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
            Ordered variables are ordered Categoricals.
        """
        rows = _rows_to_draw(n, len(self._form.variables))
        coded, sample = read_sample(self._specification, rows, with_observed=False)
        is_some = set(sample.labels) < set(coded.groups)
        model = self._as(coded if is_some else coded.given(sample.labels, coded.coding))
        specification = model._specification
        for name in (name for name, labels in coded.coding.categories.items() if not labels):
            raise ModelError(
                f"The categories of {name!r} are unknown. State its thresholds in the text, or "
                "simulate from a fit's `model`."
            )
        theta, rng = specification.space.vector(params), generator(seed)
        frame, factors = simulated(specification, model._numerics, sample, theta, rng)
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
