# Called by cox.py, with the folder of its data and the file to write.
suppressMessages({library(survival); library(glmnet); library(jsonlite)})
arguments <- commandArgs(TRUE)
jobs <- fromJSON(file.path(arguments[1], "jobs"), simplifyVector = FALSE)
load_data <- function(name, weights) {
  frame <- read.csv(file.path(arguments[1], name))
  frame$prior <- if (is.null(weights)) rep(1, nrow(frame)) else frame[[weights]]
  frame
}

one_fit <- function(job, ties) {
  frame <- load_data(job[[1]], job[[3]])
  frame$group <- frame[[job[[4]]]]
  frame$row <- seq_len(nrow(frame))
  formula <- as.formula(job[[2]])
  control <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
  fit <- coxph(formula, frame, weights = prior, ties = ties, control = control, robust = FALSE, model = TRUE)
  by_row <- update(fit, cluster = row, robust = TRUE)
  clustered <- update(fit, cluster = group, robust = TRUE)
  found <- list(
    coef = coef(fit), model = sqrt(diag(vcov(fit))), hc0 = sqrt(diag(vcov(by_row))),
    cluster = sqrt(diag(vcov(clustered))), loglik = fit$loglik, aic = AIC(fit), bic = BIC(fit),
    concordance = fit$concordance[["concordance"]], martingale = head(resid(fit), 12),
    deviance = head(resid(fit, "deviance"), 12)
  )
  times <- signif(quantile(fit$y[, ncol(fit$y) - 1], c(0.1, 0.4, 0.8), type = 1), 4)
  curve <- function(i) summary(survfit(fit, frame[i, ]), times = times, extend = TRUE)$surv
  if (!grepl(":strata", job[[2]])) {  # for which survfit has no curves
    found$times <- unname(times)
    found$survival <- t(sapply(2:5, curve))
  }
  if (!grepl("[:*]|offset", job[[2]])) {  # basehaz leaves the mean offset in
    steps <- basehaz(fit, centered = FALSE)
    steps <- steps[survfit(fit)$n.event > 0, ]
    found$steps <- steps[round(seq(1, nrow(steps), length.out = 10)), c("time", "hazard")]
    rownames(found$steps) <- NULL
  }
  found
}

one_path <- function(job) {
  frame <- load_data(job[[1]], job[[4]])
  X <- as.matrix(frame[unlist(job[[2]])])
  named <- job[[3]]
  # Times are whole numbers. glmnet's own shift of the censored ones is lost in those above 256.
  stop <- frame[[named$time]] + (1 - frame$event) / 2
  y <- if (is.null(named$start)) Surv(stop, frame$event) else Surv(frame[[named$start]], stop, frame$event)
  if (!is.null(named$strata)) y <- stratifySurv(y, frame[[named$strata]])
  glmnet.control(epsnr = 1e-15, mxitnr = 1000)
  w <- frame$prior
  settings <- list(family = "cox", alpha = job[[5]], standardize = job[[6]], thresh = 1e-20)
  at <- c(settings, list(lambda = unlist(jobs$at)))
  path <- function(rows) as.matrix(coef(do.call(glmnet, c(list(X[rows, ], y[rows, ], weights = w[rows]), at))))
  folds <- seq_len(nrow(X)) %% 4 + 1
  if (!is.null(named$start)) {
    cv <- NULL  # in one of these folds, glmnet 4.1-6 at lambda = 0 is 0.1 away from coxph
  } else if (is.null(job[[4]])) {
    cv <- do.call(cv.glmnet, c(list(X, y, foldid = folds), at))
  } else {
    # cv.glmnet rescales the weights of all rows and of the training rows differently, and then
    # subtracts their deviances. This is its measure with the weights as they are.
    deviance <- function(rows, beta) coxnet.deviance(X[rows, ] %*% beta, y[rows, ], weights = w[rows], std.weights = FALSE)
    sizes <- as.vector(tapply(w * frame$event, folds, sum))
    each <- t(sapply(1:4, function(k) deviance(folds > 0, path(folds != k)) - deviance(folds != k, path(folds != k)))) / sizes
    cv <- list(cvm = apply(each, 2, weighted.mean, sizes))
    cv$cvsd <- sqrt(apply(sweep(each, 2, cv$cvm)^2, 2, weighted.mean, sizes) / 3)
  }
  largest <- do.call(glmnet, c(list(X, y, weights = w, nlambda = 3), settings))$lambda[1]
  Filter(length, list(coef = t(path(folds > 0)), mean = cv$cvm, error = cv$cvsd, largest = largest))
}

fits <- lapply(jobs$fits, function(job) sapply(c("efron", "breslow"), one_fit, job = job, simplify = FALSE))
found <- list(fits = fits, paths = lapply(jobs$paths, one_path))
writeLines(toJSON(found, digits = I(12), auto_unbox = TRUE, dataframe = "columns"), arguments[2])
