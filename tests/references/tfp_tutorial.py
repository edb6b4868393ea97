"""Make tfp_tutorial.json, R glmnet's coefficients for the tutorial, and print them for its page.

Run ``python -m tests.references.tfp_tutorial`` from the repository's root.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.workloads import logistic_l1

SCRIPT = """
data <- matrix(readBin(commandArgs(TRUE), "double", 101 * 1e5), ncol = 101, byrow = TRUE)
fit <- glmnet::glmnet(data[, 1:100], data[, 101], family = "binomial", lambda = 0.008,
                      intercept = FALSE, standardize = FALSE, thresh = 1e-14)
cat(sprintf("%.10g", as.vector(fit$beta)))
"""


def main():
    workload = logistic_l1()
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "data")
        script.write_text(SCRIPT)
        np.c_[workload.X, workload.y].tofile(data)
        coef = list(map(float, subprocess.check_output(["Rscript", script, data]).split()))
    Path(__file__).with_suffix(".json").write_text(json.dumps({"glmnet": coef}) + "\n")
    print({j: round(value, 5) for j, value in enumerate(coef) if value})


if __name__ == "__main__":
    main()
