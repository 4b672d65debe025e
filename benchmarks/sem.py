"""Times SEMs from text to table beside semopy, and lavaan where R has it. Prints a Markdown table.

    python benchmarks/sem.py [ROWS [PART]]

ROWS is the size of the sample with missing cells, and PART picks the models that have it in their
names. In Python each repeat has new names for all its variables, so that no library can reuse
a model. Columns of whole numbers are ordered items, which lavaan fits by WLSMV; semopy has no such
estimator. The figures are medians of processor time.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import re
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import semopy

import ssdsl as ss

REPEATS, SECONDS = 21, 1.0  # a library stops at whichever comes first
LONGEST = 15  # seconds, after which one fit in Python is given up
DATA = Path(__file__).parents[1] / "examples/data"
THREE_FACTORS = "f1 =~ x1 + x2 + x3\nf2 =~ x4 + x5 + x6\nf3 =~ x7 + x8 + x9"
DEMOCRACY = """f1 =~ x1 + x2 + x3
f2 =~ y1 + y2 + y3 + y4
f3 =~ y5 + y6 + y7 + y8
f2 ~ f1
f3 ~ f1 + f2
y1 ~~ y5
y2 ~~ y4 + y6
y3 ~~ y7
y4 ~~ y8
y6 ~~ y8"""
LAVAAN = """
suppressMessages(library(lavaan))
given <- commandArgs(TRUE)
data <- read.csv(given[1])
once <- function(text, data) system.time({
  fit <- sem(text, data, meanstructure = TRUE, ordered = names(Filter(is.integer, data)),
             missing = if (anyNA(data)) "ml" else "listwise")
  parameterEstimates(fit, standardized = TRUE)
  if (given[5] == "True") fitMeasures(fit)
})[[1]]
warm <- once("f =~ x1 + x2 + x3", head(data, 300))
times <- c()
while (length(times) < as.numeric(given[3]) && sum(times) < as.numeric(given[4]))
  times <- c(times, once(given[2], data))
cat(median(times))
"""


def with_ssdsl(text, frame, with_indices):
    ordered = [name for name, kind in frame.dtypes.items() if kind.kind == "i"]
    fit = ss.SEM.from_text(text, ordered=ordered).fit(frame)
    return fit.table, fit.indices if with_indices else None


def with_semopy(text, frame, with_indices):
    model = semopy.Model(text)
    model.fit(frame, obj="FIML" if frame.isna().any(axis=None) else "MLW")
    return model.inspect(std_est=True), semopy.calc_stats(model) if with_indices else None


def give_up(*_):
    raise TimeoutError


def processor_time():
    """While the timer of `LONGEST` runs, Linux rounds `time.process_time` to ticks of some ms."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def seconds(run, text, frame, with_indices=False):
    run(text, frame.dropna().head(300), with_indices)
    times = []
    while len(times) < REPEATS and sum(times) < SECONDS:
        suffix = f"_{len(frame)}_{len(times)}"
        arguments = re.sub(r"(\w+)", rf"\1{suffix}", text), frame.add_suffix(suffix)
        before = processor_time()
        signal.setitimer(signal.ITIMER_PROF, LONGEST)
        try:
            run(*arguments, with_indices)
        except TimeoutError:
            return np.inf
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        times.append(processor_time() - before)
    return statistics.median(times)


def lavaan_seconds(text, frame, with_indices=False):
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "time.R")).write_text(LAVAAN)
        options = map(str, (REPEATS, SECONDS, with_indices))
        command = ["Rscript", script, data, text.replace("\n", ";"), *options]
        done = subprocess.run(command, capture_output=True, text=True)
    return np.nan if done.returncode else float(done.stdout)


def questionnaire(rows, factors=8, items=5):
    """A text, and answers in five categories to items that measure correlated factors."""
    rng, size = np.random.default_rng(0), factors * items
    scores = rng.multivariate_normal(np.zeros(factors), 0.3 + 0.7 * np.eye(factors), rows)
    loadings = rng.uniform(0.5, 0.85, size)
    errors = np.sqrt(1 - loadings**2) * rng.standard_normal((rows, size))
    responses = loadings * scores.repeat(items, axis=1) + errors + rng.uniform(-0.5, 0.5, size)
    names = np.array([f"x{k + 1}" for k in range(size)])
    lines = [f"f{k} =~ {' + '.join(x)}" for k, x in enumerate(names.reshape(factors, items))]
    return "\n".join(lines), pd.DataFrame(
        np.digitize(responses, [-1.3, -0.5, 0.4, 1.2]), columns=names
    )


def main(rows=100_000, part=""):
    signal.signal(signal.SIGPROF, give_up)
    pupils = pd.read_csv(DATA / "holzinger.csv").filter(like="x")
    fit = ss.SEM.from_text(THREE_FACTORS).fit(pupils)
    many = fit.model.simulate(rows, fit.params, seed=0)
    gaps = np.random.default_rng(0).random(many.shape) < 0.1
    workloads = {
        "Three factors, 301 rows, with the indices": (THREE_FACTORS, pupils, True),
        "Political democracy, 75 rows": (DEMOCRACY, pd.read_csv(DATA / "political_democracy.csv")),
        f"Three factors, {rows:,} rows, 10% missing": (THREE_FACTORS, many.mask(gaps)),
        "Nine ordered items, 301 rows": (THREE_FACTORS, pupils.apply(pd.qcut, q=4, labels=False)),
        "40 ordered items, 5,000 rows": questionnaire(5000),
    }
    print("| Model | ssdsl, ms | semopy | lavaan | Fastest peer ÷ ssdsl |\n" + "| --- " * 5 + "|")
    for name, workload in workloads.items():
        if part not in name:
            continue
        ours = seconds(with_ssdsl, *workload)
        peers = [np.nan if "ordered" in name else seconds(with_semopy, *workload)]
        peers.append(lavaan_seconds(*workload))
        cells = " | ".join(f"{1000 * x:,.1f}" for x in (ours, *peers))
        cells = cells.replace("inf", f"over {1000 * LONGEST:,}").replace("nan", "–")
        print(f"| {name} | {cells} | {np.nanmin(peers) / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
