"""State space models built from components, with symbolic systems and compiled estimation."""

from importlib.metadata import PackageNotFoundError, version

from ssdsl.collector import lasting_objects

with lasting_objects():
    from ssdsl import documents  # noqa: F401 (it registers the models with `storage`)
from ssdsl.components.arima import AR, ARIMA, ARMA
from ssdsl.components.base import Component
from ssdsl.components.continuous import ContinuousVAR, OrnsteinUhlenbeck
from ssdsl.components.custom import Dynamics, StateSpace
from ssdsl.components.distributions import (
    Binomial,
    Distribution,
    Gamma,
    NegativeBinomial,
    Poisson,
    StudentNoise,
    Volatility,
)
from ssdsl.components.equations import Equation, SimultaneousEquations
from ssdsl.components.events import Drift, Easter, Events, Holidays, TradingDays
from ssdsl.components.factor import Factor
from ssdsl.components.harrison_stevens import HarrisonStevens
from ssdsl.components.noise import MeasurementNoise, RandomEffect
from ssdsl.components.periodic import Cycle, Seasonal
from ssdsl.components.regression import Intercept, Regression
from ssdsl.components.trend import DampedTrend, LocalLevel, LocalLinearTrend, SmoothTrend
from ssdsl.components.var import VAR
from ssdsl.data import Data
from ssdsl.data.covariance import Covariance
from ssdsl.errors import ConvergenceWarning, DataError, EstimationError, ModelError, SSDSLError
from ssdsl.methods.als import ALS
from ssdsl.methods.bayes.method import Bayes
from ssdsl.methods.em import EM
from ssdsl.methods.ml import ML
from ssdsl.models.model import Model
from ssdsl.models.sem import SEM
from ssdsl.models.switching import Switching
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import Fit
from ssdsl.results.result import Result
from ssdsl.storage import load
from ssdsl.symbolic.exponential import expm
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.moments import L, omega
from ssdsl.symbolic.symbols import ELAPSED as elapsed
from ssdsl.symbolic.symbols import Input, Param
from ssdsl.symbolic.system import System
from ssdsl.workflows.auto import Auto
from ssdsl.workflows.backtest import backtest
from ssdsl.workflows.batch import fit_many
from ssdsl.workflows.compare import compare
from ssdsl.workflows.mean_function import mean_function_test

try:
    __version__ = version("ssdsl")
except PackageNotFoundError:  # run from a checkout that was never installed
    __version__ = "0+unknown"

__all__ = [
    "ALS",
    "AR",
    "ARIMA",
    "ARMA",
    "EM",
    "ML",
    "SEM",
    "VAR",
    "Auto",
    "Bayes",
    "Binomial",
    "Component",
    "ContinuousVAR",
    "ConvergenceWarning",
    "Covariance",
    "Cycle",
    "DampedTrend",
    "Data",
    "DataError",
    "Distribution",
    "Drift",
    "Dynamics",
    "Easter",
    "Equation",
    "Estimate",
    "EstimationError",
    "Events",
    "Factor",
    "Fit",
    "Gamma",
    "HarrisonStevens",
    "Holidays",
    "Input",
    "Intercept",
    "Known",
    "L",
    "LocalLevel",
    "LocalLinearTrend",
    "MeasurementNoise",
    "Model",
    "ModelError",
    "NegativeBinomial",
    "OrnsteinUhlenbeck",
    "Param",
    "Poisson",
    "RandomEffect",
    "Regression",
    "Result",
    "SSDSLError",
    "Seasonal",
    "SimultaneousEquations",
    "SmoothTrend",
    "StateSpace",
    "StudentNoise",
    "Switching",
    "System",
    "TradingDays",
    "Volatility",
    "backtest",
    "compare",
    "elapsed",
    "expm",
    "fit_many",
    "load",
    "mean_function_test",
    "omega",
]
