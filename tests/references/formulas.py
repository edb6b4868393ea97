"""Make formulas.json with R: python -m tests.references.formulas

With the argument ``files`` it writes the version 1 files instead, which must never change.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from statsmodels.datasets import fair

import glmcore

HERE = Path(__file__).parent
# glmcore's formula: R's, where it differs
FORMULAS = {
    "children ~ age + job": "",
    "children ~ age * job + C(religious)": "children ~ age * job + factor(religious)",
    "children ~ job * faith": "",
    "children ~ job:faith": "",
    "children ~ job + faith - 1": "",
    "children ~ job / age": "",
    "children ~ age:job + educ:faith:job": "",
    "children ~ (age + educ + faith) ** 2": "children ~ (age + educ + faith)^2",
    "children ~ log(age) + I(educ**2) + I(age > 30)": "",
    "children ~ poly(age, 3) + scale(educ)": "",
    "children ~ poly(age, 2):faith": "",
    "children ~ bs(years, df=5)": "",
    "children ~ cr(years, knots=[8, 14])": "children ~ ns(years, knots = c(8, 14))",
    "children ~ C(job, Sum) * age": "children ~ C(job, contr.sum) * age",
    "children ~ C(job, Poly) * faith": "children ~ C(job, contr.poly) * faith",
    "children ~ C(job, Treatment('skilled'))": "children ~ relevel(job, 'skilled')",
    "children ~ faith + offset(log(years))": "",
    "cbind(rating, 5 - rating) ~ age + faith": "",
}
# In R's own spelling. For these the bands' names are compared too, and splines beyond the data.
FROM_R = [
    "children ~ factor(religious) * age",
    "children ~ as.factor(rating) + educ",
    "children ~ factor(job, levels = c('skilled', 'manual', 'office'))",
    "children ~ factor(religious, labels = c('none', 'some', 'some', 'much'))",
    "children ~ relevel(job, ref = 'office') + relevel(factor(religious), '3')",
    "children ~ relevel(job, 3)",
    "children ~ ns(years)",
    "children ~ ns(years, 2)",
    "children ~ ns(years, df = 3) * faith",
    "children ~ ns(years, df = 6) + ns(log(age), 2)",
    "children ~ ns(years, knots = c(14, 8))",
    "children ~ ns(years, knots = 8, Boundary.knots = c(2, 20))",
    "children ~ ns(years, df = 4, Boundary.knots = c(2, 20))",
    "children ~ ns(years, df = 5, intercept = TRUE) - 1",
    "children ~ ns(years, df = 2, intercept = T) - 1",
    "children ~ cut(years, 4)",
    "children ~ cut(years, 3, dig.lab = 5) * faith",
    "children ~ cut(age, c(-Inf, 22, 32, Inf)) * educ",
    "children ~ cut(age, c(17.5, 27, 32, 42), include.lowest = TRUE)",
    "children ~ cut(age, c(42, 0, 27), right = FALSE, include.lowest = TRUE)",
    "children ~ cut(age, c(0, 27, 37, 99), c('young', 'middle', 'old'), right = F)",
    "children ~ cut(age * 1000, c(0, 27000, 27001, 27500.5, 37000, 1e6))",
    "children ~ cut(age, c(0, 27, 37, 99), labels = FALSE)",
    "children ~ relevel(cut(age, c(0, 27, 37, 99)), '(27,37]')",
]
SAVED = "children ~ C(job, Sum) * center(age) + bs(years, df=4) + poly(educ, 2) + cr(rating, df=3)"


def frame():
    """Every tenth answer to Fair's survey of 1974."""
    data = fair.load_pandas().data.iloc[::10].reset_index(drop=True)
    return data[["age", "educ", "religious", "children"]].assign(
        children=np.floor(data.children),
        years=data.yrs_married + np.cos(data.index) / 4,
        rating=data.rate_marriage,
        job=np.select([data.occupation < 3, data.occupation < 4], ["manual", "office"], "skilled"),
        faith=np.where(data.religious > 2, "strong", "mild"),
    )


def saved_fits():
    data = frame()
    return {
        "frame": glmcore.fit(data[["age", "job", "faith"]], data.children, "poisson"),
        "formula": glmcore.fit_formula(SAVED, data, "poisson", offset="log(years)"),
    }


if __name__ == "__main__" and sys.argv[1:] == ["files"]:
    for name, fit in saved_fits().items():
        fit.save(HERE / "version-1" / f"{name}.json")
elif __name__ == "__main__":
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame().to_csv(file.name, index=False)
        pairs = [text for ours, theirs in FORMULAS.items() for text in (ours, theirs or ours)]
        pairs += [text for formula in FROM_R for text in (formula, formula)]
        script, output = HERE / "formulas.R", HERE / "formulas.json"
        subprocess.run(["Rscript", script, file.name, output, *pairs], check=True)
