"""`Conditioned`: a likelihood at given parameters, which is all that a `Result` reads."""

from typing import Any, ClassVar

import numpy as np

from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.edges import edge_notes
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.optimize.objective import ChiSquare
from ssdsl.results.summary import Sections


class Conditioned:
    """It serves any likelihood as it is. A kind of model with more to show has a subclass."""

    title: ClassVar[str] = "Model"
    extras: ClassVar[tuple[str, ...]] = ()  # its attributes that a `Result` has as its own
    averaged: ClassVar[tuple[str, ...]] = ()  # the methods among them to average over draws

    def __init__(self, likelihood: Likelihood, theta: np.ndarray, loglike: float | None) -> None:
        """`loglike` is given where it is known already."""
        self.likelihood, self.theta, self._loglike = likelihood, theta, loglike

    @property
    def loglike(self) -> float:
        if self._loglike is None:
            self._loglike = float(self.likelihood.value(self.theta))
        return self._loglike

    @property
    def log_jacobian(self) -> float:
        """What turns `loglike` into that of the data in their own units."""
        return 0.0

    @property
    def kind(self) -> str:
        return self.likelihood.kind

    @property
    def nobs(self) -> int:
        return self.likelihood.nobs

    def describe_data(self, sections: Sections) -> None:
        """Adds the facts that open a summary."""
        sections.facts["Observations"] = self.nobs

    def describe_findings(self, result: Any, sections: Sections) -> None:
        """Adds the tables that follow the parameters."""

    def edge_notes(self) -> list[str]:
        return edge_notes(self.likelihood.space, self.theta)

    def doubts(self) -> list[str]:
        """What a fit that ends here should warn of."""
        return []

    def overidentification(self) -> ChiSquare:
        raise NotApplicable(
            "Only a fit by ALS from the autocovariances, or of an SEM, has this test."
        )

    def plot(self) -> Any:
        raise NotApplicable(f"A {self.title.lower()} has no plot.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("likelihood", "theta", "_loglike")}
