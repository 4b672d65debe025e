"""A nowcast of US growth in 2008 from quarterly indicators, and the news that moved it.

Output is taken to be known only as yearly averages, as it is for many regions. The growth of such
an average is a weighted sum of seven quarterly rates (Mariano and Murasawa, 2003).
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ssdsl as ss

HERE = Path(__file__).resolve().parent
us = pd.read_csv(HERE / "data" / "us_macro.csv")
us = us.set_index(pd.PeriodIndex(us.pop("quarter"), freq="Q"))
growth = 100 * np.log(us[["consumption", "investment"]]).diff()
indicators = growth.join(us[["unemployment", "rate"]].diff()).dropna()
yearly = (100 * np.log(us.gdp)).groupby(us.index.asfreq("Y")).mean().diff().loc["1960":"2008"]


def vintage(last_quarter):
    """What was known just after a quarter of 2008, when its investment was not yet out."""
    known = indicators.loc[:last_quarter].copy()
    known.loc[last_quarter, "investment"] = np.nan
    weights = np.array([1, 2, 3, 4, 3, 2, 1]) / 4
    return ss.Data({**known, "gdp": yearly.loc[:"2007"]}, span={"gdp": weights})


cycle = ss.Factor(ss.AR(2), {"gdp": 1} | dict.fromkeys(indicators))
fit = (cycle + ss.Intercept() + ss.MeasurementNoise()).fit(vintage("2008Q1"))
for quarter in ("2008Q1", "2008Q2", "2008Q3", "2008Q4"):
    found = fit.update(vintage(quarter)).nowcast("gdp", "2008").to_frame().iloc[0]
    print(f"After {quarter}: {found['mean']:.2f}% ({found.lower:.2f} to {found.upper:.2f})")
print(f"In the end:   {yearly['2008']:.2f}%\n")

news = fit.update(vintage("2008Q2")).news(vintage("2008Q4"), "gdp", "2008")
print(news.round(3))

output = HERE / "output"
output.mkdir(exist_ok=True)
news.plot().savefig(output / "nowcast_news.png")
print(f"\nThe picture is in {output}")
