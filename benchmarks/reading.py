"""The time to read text dates and numbers, against pandas' own time on their clean form.

python benchmarks/reading.py [rows]
"""

import sys
import timeit
from functools import partial

import numpy as np
import pandas as pd

from ssdsl.data import Data, Needs, read

CONTINENTAL = str.maketrans(",.", ".,")
FORMS = {
    "2005-01-31 12:00:00 and 1234.56": ("%Y-%m-%d %H:%M:%S", "{:.2f}".format),
    "31.01.2005 12:00 and 1.234,56": (
        "%d.%m.%Y %H:%M",
        lambda x: f"{x:,.2f}".translate(CONTINENTAL),
    ),
    "01/31/05 12:00 PM and $1,234.56": ("%m/%d/%y %I:%M %p", "${:,.2f}".format),
    "31 Jan 2005 12:00 and −1234.56 %": (
        "%d %b %Y %H:%M",
        lambda x: f"{x:.2f} %".replace("-", "−"),
    ),
}


def seconds(call):
    return min(timeit.repeat(call, number=1, repeat=3))


def as_text(rows, pattern, write):
    times = pd.date_range("2005-01-01", periods=rows, freq="min")
    values = np.random.default_rng(0).normal(0, 5000, rows)
    return pd.DataFrame({"time": times.strftime(pattern), "y": list(map(write, values.tolist()))})


def with_pandas(frame):
    return pd.to_datetime(frame["time"]), pd.to_numeric(frame["y"])


def with_ssdsl(frame):
    return read(Data(frame, "y", "time"), Needs())


def main(rows):
    clean = as_text(rows, *next(iter(FORMS.values())))
    print(f"{'':36}{'seconds':>8}{'× pandas':>10}{'× a tenth of the rows':>23}")
    for name, form in FORMS.items():
        frame = as_text(rows, *form)
        reference, own = seconds(partial(with_pandas, clean)), seconds(partial(with_ssdsl, frame))
        tenth = seconds(partial(with_ssdsl, frame[: rows // 10]))
        print(f"{name:36}{own:8.2f}{own / reference:10.1f}{own / tenth:23.1f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10**6)
