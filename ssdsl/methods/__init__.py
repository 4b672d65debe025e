"""Methods of estimation: maximum likelihood, EM, asymptotic least squares and Bayes."""

from typing import Literal

from ssdsl.errors import require_choice
from ssdsl.methods.als import ALS
from ssdsl.methods.bayes.method import Bayes
from ssdsl.methods.em import EM
from ssdsl.methods.method import Method
from ssdsl.methods.ml import ML

__all__ = ["ALS", "EM", "ML", "Bayes", "Method", "MethodName", "method_named"]

MethodName = Literal["ml", "em", "als", "bayes"]

_DEFAULTS = {"ml": ML(), "em": EM(), "als": ALS(), "bayes": Bayes()}


def method_named(method: Method | MethodName) -> Method:
    if isinstance(method, Method):
        return method
    require_choice("method", method, _DEFAULTS)
    return _DEFAULTS[method]
