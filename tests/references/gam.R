# Run by gam.py. Each case is fitted by REML twice: with mgcv's own default basis, and with
# B-splines on the knots that glmcore documents, which is the same model as glmcore's.
suppressMessages(library(mgcv))
cases <- jsonlite::fromJSON(file("stdin"))

reference <- function(name) {
  case <- cases[[name]]
  data <- data.frame(case$X, y = case$y, w = 1, o = 0)
  if (!is.null(case$weights)) data[c("w", "o")] <- case[c("weights", "offset")]
  family <- switch(case$family,
    gaussian = gaussian(), poisson = poisson(), gamma = Gamma("log"), negative_binomial = nb(),
    binomial = binomial(if (is.null(case$link)) "logit" else case$link)
  )
  same <- default <- "y ~ X4 + offset(o)"
  knots <- list()
  for (column in c("X1", "X2", "X3")) {
    values <- sort(unique(data[[column]]))
    k <- min(10, length(values))
    default <- sprintf("%s + s(%s, k = %d)", default, column, k)
    if (name == "cyclic" && column == "X1") {
      knots[[column]] <- c(0, quantile(c(values, 1), 1:9 / 10, names = FALSE), 1)
      same <- paste(same, "+ s(X1, bs = 'cc', k = 11)")
    } else {
      inner <- quantile(values, seq(0, 1, length.out = k - 2), names = FALSE)
      knots[[column]] <- c(min(values) - 3:1, inner, max(values) + 1:3)
      same <- sprintf("%s + s(%s, bs = 'bs', m = c(3, 2), k = %d)", same, column, k)
    }
  }
  control <- gam.control(epsilon = 1e-9, newton = list(conv.tol = 1e-9))
  fit <- gam(as.formula(same), family, data, w, knots = knots, method = "REML", control = control)
  other <- gam(as.formula(default), family, data, w, method = "REML")
  report <- summary(fit)
  terms <- predict(fit, data[case$rows, ], type = "terms", se.fit = TRUE)
  list(
    linear = unname(fit$linear.predictors[case$rows]),
    default_mean = unname(fitted(other)[case$rows]),
    effect = unname(terms$fit[, "s(X2)"]), effect_error = unname(terms$se.fit[, "s(X2)"]),
    slope = unname(report$p.table["X4", 1:2]), smooths = unname(report$s.table),
    deviance = deviance(fit), dispersion = fit$sig2, log_likelihood = as.numeric(logLik(fit)),
    shape = if (name == "negative_binomial") fit$family$getTheta(TRUE) else NA
  )
}

results <- sapply(names(cases), reference, simplify = FALSE)
results$mgcv <- as.character(packageVersion("mgcv"))
jsonlite::write_json(results, commandArgs(TRUE)[1], digits = I(7), auto_unbox = TRUE)
