# Called by inference.py, which writes one table for each case.
library(sandwich)
args <- commandArgs(trailingOnly = TRUE)
out <- list()
for (file in list.files(args[1])) {
  parts <- strsplit(file, "-")[[1]]
  d <- read.table(file.path(args[1], file))
  y <- d[, 1]; w <- d[, 2]; o <- d[, 3]; X <- as.matrix(d[, -(1:3)])
  family <- get(parts[2])(link = parts[3])
  control <- glm.control(epsilon = 1e-15, maxit = 200)
  fit <- glm(y ~ X, family, weights = w, offset = o, control = control)
  # Once more from the optimum, because R keeps the working weights of the step before the last.
  fit <- glm(y ~ X, family, weights = w, offset = o, control = control, start = coef(fit))
  small <- glm(y ~ X[, 1], family, weights = w, offset = o, control = control)
  s <- summary(fit)
  se <- function(v) unname(sqrt(diag(v)))
  first <- function(v) unname(v[1:8])
  link <- predict(fit, se.fit = TRUE)
  tested <- 3:4
  out[[parts[1]]] <- list(
    coef = unname(coef(fit)), model = se(vcov(fit)), p = unname(s$coefficients[, 4]),
    hc0 = se(vcovHC(fit, "HC0")), hc1 = se(vcovHC(fit, "HC1")),
    hc2 = se(vcovHC(fit, "HC2")), hc3 = se(vcovHC(fit, "HC3")),
    cluster = se(vcovCL(fit, cluster = (seq_along(y) - 1) %% 7)),
    dispersion = s$dispersion, deviance = deviance(fit), null_deviance = fit$null.deviance,
    df_residual = df.residual(fit), log_likelihood = as.numeric(logLik(fit)),
    aic = AIC(fit), bic = BIC(fit), leverage = first(hatvalues(fit)),
    response = first(residuals(fit, "response")), pearson = first(residuals(fit, "pearson")),
    deviance_residuals = first(residuals(fit, "deviance")), eta_error = first(link$se.fit),
    lr_p = anova(small, fit, test = "LRT")[2, 5],
    wald = drop(coef(fit)[tested] %*% solve(vcov(fit)[tested, tested], coef(fit)[tested]))
  )
}
writeLines(jsonlite::toJSON(out, digits = I(13), auto_unbox = TRUE, pretty = TRUE), args[2])
