"""What a structural equation model adds to a result: latent scores, and its test of fit."""

from functools import cached_property
from typing import Any

import pandas as pd

from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.saturated import against_saturated
from ssdsl.optimize.objective import ChiSquare
from ssdsl.results.conditioned import Conditioned
from ssdsl.results.estimate import Estimate
from ssdsl.results.summary import Sections

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)


class ConditionedSEM(Conditioned):
    title = "Structural equation model"
    extras = ("scores",)
    likelihood: SEMLikelihood

    def scores(self) -> Estimate:
        """The latent variables given each row's observed cells."""
        labels = self.likelihood.sample.index, list(self.likelihood.form.latent)
        mean, var = self.likelihood.latent(self.theta)
        return Estimate(pd.DataFrame(mean, *labels), pd.DataFrame(var, *labels), "Latent scores")

    @cached_property
    def _test(self) -> ChiSquare | None:
        return against_saturated(self.likelihood, self.loglike)

    def overidentification(self) -> ChiSquare:
        if self._test is None:
            raise NotApplicable(_NO_TEST)
        return self._test

    def describe_data(self, sections: Sections) -> None:
        form = self.likelihood.form
        sections.facts.update(
            Variables=f"{len(form.observed)} observed, {len(form.latent)} latent",
            Rows=self.likelihood.n_rows,
            Observations=f"{self.nobs} cells",
        )

    def describe_findings(self, result: Any, sections: Sections) -> None:
        if self._test is None:
            sections.notes.append(_NO_TEST)
        else:
            test = pd.DataFrame([self._test._asdict()], ["χ² (chi-square)"])
            sections.tables["Against the saturated model"] = test
