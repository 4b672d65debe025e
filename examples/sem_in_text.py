"""Industrialisation and democracy (Bollen 1989), and measurement invariance across two schools."""

from pathlib import Path

import pandas as pd

from ssdsl import SEM

DATA = Path(__file__).parent / "data"
OUTPUT = Path(__file__).parent / "output"
DEMOCRACY = """
industry =~ x1 + x2 + x3
dem60 =~ y1 + a*y2 + b*y3 + c*y4    # the same loadings in both years
dem65 =~ y5 + a*y6 + b*y7 + c*y8
dem60 ~ early*industry
dem65 ~ industry + lasting*dem60
y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8
indirect := early * lasting
"""
ABILITIES = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"

fit = SEM.from_text(DEMOCRACY).fit(pd.read_csv(DATA / "political_democracy.csv"))
print(fit.summary())
print(fit.modifications().head(3))
OUTPUT.mkdir(exist_ok=True)
fit.plot().savefig(OUTPUT / "sem_in_text.png", dpi=90)

pupils = pd.read_csv(DATA / "holzinger.csv")
free, weak, strong = (
    SEM.from_text(ABILITIES, group="school", equal=equal).fit(pupils)
    for equal in ([], ["loadings"], ["loadings", "intercepts"])
)
print("Equal loadings:", free.lr_test(weak))
print("Equal intercepts too:", weak.lr_test(strong))
