"""Two traits from ten ordered answers, and whether the items work alike for women and men."""

from pathlib import Path

import pandas as pd

from ssdsl import SEM

DATA = Path(__file__).parent / "data"
OUTPUT = Path(__file__).parent / "output"
TRAITS = """
extraversion =~ E4 + E1 + E2 + E3 + E5    # E1 and E2 are worded the other way round
neuroticism  =~ N1 + N2 + N3 + N4 + N5
N1 ~~ N2                                  # both ask about anger
"""

answers = pd.read_csv(DATA / "personality.csv")
items = list(answers.filter(regex=r"^[EN]\d"))

fit = SEM.from_text(TRAITS, ordered=items).fit(answers)
print(fit.summary())
print(fit.modifications().head(3))
OUTPUT.mkdir(exist_ok=True)
fit.plot().savefig(OUTPUT / "questionnaire.png", dpi=90)

as_numbers = SEM.from_text(TRAITS).fit(answers).robust
loadings = {
    name: x.table.set_index("path").standardized.filter(like="=~")
    for name, x in {"ordered": fit, "taken as continuous": as_numbers}.items()
}
print(pd.DataFrame(loadings).round(2))

free, tied = (
    SEM.from_text(TRAITS, group="gender", equal=equal, ordered=items).fit(answers)
    for equal in ([], ["loadings", "thresholds"])
)
print("Equal loadings and thresholds:", free.lr_test(tied))
print(tied.table.query("path in ['extraversion ~ 1', 'neuroticism ~ 1']"))
