"""Doctor visits in the RAND Health Insurance Experiment, as statsmodels ships it."""

from statsmodels.datasets import randhie

import glmcore

data = randhie.load_pandas()
print(glmcore.fit(data.exog, data.endog, "poisson").summary(kind="hc1"))
