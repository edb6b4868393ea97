# Called by formulas.py with the data, the output, and each formula's name and R's spelling of it.
library(splines)
args <- commandArgs(trailingOnly = TRUE)
d <- read.csv(args[1], stringsAsFactors = TRUE)
formulas <- matrix(args[-(1:2)], nrow = 2)
out <- list()
for (k in seq_len(ncol(formulas))) {
  family <- if (startsWith(formulas[2, k], "cbind")) binomial else poisson
  control <- glm.control(epsilon = 1e-10)
  fit <- glm(as.formula(formulas[2, k]), family, d, control = control)
  out[[formulas[1, k]]] <- list(
    coef = unname(na.omit(coef(fit))), aic = AIC(fit), fitted = unname(fitted(fit)[1:6]))
  if (grepl("cut", formulas[1, k])) {
    out[[formulas[1, k]]]$names <- I(names(na.omit(coef(fit))))
  }
  if (grepl("ns\\(", formulas[1, k])) {
    far <- transform(d[1:4, ], years = c(-10, 1, 22, 60))
    out[[formulas[1, k]]]$beyond <- unname(predict(fit, far))
  }
}
writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE, pretty = TRUE), args[2])
