"""ContinuousVAR beside independent Ornstein–Uhlenbeck processes, and beside OpenMx if R has it.

    python benchmarks/continuous.py

The data are 60 people at 50 uneven times each. A time is the CPU time to build the model and fit it
with the default settings: the median of five fits to different data, after a warm-up.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

PEOPLE, TIMES = 60, 50

# One state space model for each person, from the stationary distribution, as in ssdsl. The exact
# discrete model is written out: mxExpectationStateSpaceContinuousTime in OpenMx 2.21.1 integrates
# the diffusion with the drift transposed, which is another likelihood unless that is symmetric.
OPENMX = """
suppressMessages(library(OpenMx)); mxOption(key = "Number of Threads", value = 1)
d <- read.csv("rows.csv"); v <- setdiff(names(d), c("person", "time")); k <- length(v)
named <- function(p) paste0(p, 1:(k * k)); lower <- lower.tri(diag(k), TRUE)
person <- function(i) mxModel(paste0("p", i),
  mxData(transform(d[d$person == i, ], gap = c(0, diff(time))), "raw"),
  mxMatrix("Full", k, k, TRUE, -0.5 * diag(k), named("a"), name = "A"),
  mxMatrix("Lower", k, k, TRUE, diag(k)[lower], named("l")[lower], name = "L"),
  mxAlgebra(L %*% t(L), name = "Q"), mxMatrix("Iden", k, name = "I"),
  mxAlgebraFromString(sprintf("-solve(A %%x%% I + I %%x%% A) %%*%% cvectorize(Q)"), name = "S"),
  mxAlgebraFromString(sprintf("cbind(%s)", paste(sprintf("S[%d:%d, 1]", (1:k - 1) * k + 1, 1:k * k),
    collapse = ", ")), name = "P"),
  mxMatrix("Full", k, k, FALSE, diag(k), name = "C", dimnames = list(v, paste0("s", 1:k))),
  mxMatrix("Diag", k, k, TRUE, 0.3, paste0("r", 1:k), lbound = 0, name = "R"),
  mxMatrix("Zero", k, 1, name = "B"), mxMatrix("Zero", k, 1, name = "x"),
  mxMatrix("Zero", 1, 1, name = "u"), mxAlgebra(expm(A * data.gap), name = "E"),
  mxAlgebra(P - E %*% P %*% t(E), name = "W"),
  mxExpectationStateSpace("E", "B", "C", "B", "W", "R", "x", "P", "u"), mxFitFunctionML())
ids <- unique(d$person)
seconds <- sum(system.time({
  m <- mxModel("all", lapply(ids, person), mxFitFunctionMultigroup(paste0("p", ids)))
  m <- mxOption(mxOption(m, "Calculate Hessian", "No"), "Standard Errors", "No")
  f <- mxRun(m, silent = TRUE)})[1:2])
cat(seconds, format(-f$output$minimum / 2, digits = 10))
"""


def diaries(names, seed):
    rng, k = np.random.default_rng(seed), len(names)
    drift = -0.6 * np.eye(k) + 0.25 * np.eye(k, k=1) - 0.15 * np.eye(k, k=-1)
    truth = ss.ContinuousVAR(names, drift, 0.7 * np.eye(k) + 0.3) + ss.MeasurementNoise(0.2)
    times = rng.exponential(size=(PEOPLE, TIMES)).cumsum(axis=1)
    rows = pd.DataFrame({"person": np.repeat(range(PEOPLE), TIMES), "time": times.ravel()})
    empty = ss.Data(rows.assign(**dict.fromkeys(names, 0.0)), time="time", unit="person")
    return truth.simulate(empty, {}, seed).reset_index()


def timed(build, samples):
    seconds = []
    for rows in samples:
        began = time.process_time()
        fit = build().fit(ss.Data(rows, time="time", unit="person"))
        seconds.append(time.process_time() - began)
    return np.median(seconds[1:]), fit.loglike


def openmx(rows):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder) / "rows.csv", index=False)
        (Path(folder) / "fit.R").write_text(OPENMX)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True)
    return None if done.returncode else [float(word) for word in done.stdout.split()[-2:]]


def compare(names):
    samples = [diaries(names, seed) for seed in range(6)]
    joint, loglike = timed(lambda: ss.ContinuousVAR(names) + ss.MeasurementNoise(), samples)
    apart, _ = timed(lambda: ss.OrnsteinUhlenbeck().on(*names) + ss.MeasurementNoise(), samples)
    print(f"{len(names)} series: {joint:.3f} s, {joint / apart:.1f} times the {apart:.3f} s apart")
    if peer := openmx(samples[-1]):
        print(f"  OpenMx {peer[0]:.1f} s, {peer[0] / joint:.0f} times ours;", end=" ")
        print(f"log-likelihoods {peer[1]:.3f} and our {loglike:.3f}")


if __name__ == "__main__":
    compare(list("ab"))
    compare(list("abcde"))
