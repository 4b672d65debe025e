import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

import ssdsl as ss

MONTHS = pd.date_range("2000", periods=12, freq="MS")
UNEVEN = np.cumsum(np.random.default_rng(1).exponential(size=12))


@pytest.mark.parametrize(
    ("times", "clock"),
    [
        (MONTHS.to_period(), np.arange(12)),
        (MONTHS, np.array((MONTHS - MONTHS[0]).days)),
        (2 * np.arange(12), 2 * np.arange(12)),
        (UNEVEN, UNEVEN),
    ],
    ids=["periods", "dates", "integers", "uneven"],
)
def test_a_shared_process_keeps_the_same_time_as_a_units_own(times, clock):
    y = np.random.default_rng(0).normal(size=12)
    data = ss.Data(pd.DataFrame({"y": y, "t": times, "unit": "a"}), "y", "t", "unit")
    cov = np.exp(-0.3 * np.abs(clock[:, None] - clock)) / 0.6 + np.eye(12)
    process = ss.OrnsteinUhlenbeck(rate=0.3, var=1)
    for term in (process, process.shared()):
        found = (term + ss.MeasurementNoise(1)).loglike(data, {})
        assert found == approx(multivariate_normal(cov=cov).logpdf(y), rel=1e-10)
