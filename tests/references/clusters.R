# Multi-way clustered covariances. Run by clusters.py.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
exact <- glm.control(epsilon = 1e-14, maxit = 100)
polished <- function(formula, family) {  # R's weights are those of the step before the last
  first <- glm(formula, family, d, weights = w, control = exact)
  glm(formula, family, d, weights = w, start = coef(first), control = exact)
}
counts <- polished(y ~ x + z, poisson)
jsonlite::write_json(list(
  two = sandwich::vcovCL(counts, cluster = ~ a + b),
  three = sandwich::vcovCL(counts, cluster = ~ a + b + c),
  gamma = sandwich::vcovCL(polished(t ~ x + z, Gamma("log")), cluster = ~ a + b),
  indefinite = sandwich::vcovCL(polished(y ~ x + a + factor(b), poisson), cluster = ~ a + b)
), arguments[2], digits = 12)
