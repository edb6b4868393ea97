# Reads jobs as JSON from standard input and writes their results to standard output.
# R's fitters stop when the objective stalls, which fixes only half the digits of a coefficient,
# so each is run on from its own answer.
suppressMessages({library(glmnet); library(jsonlite)})
glmnet.control(fdev = 0, devmax = 1, epsnr = 1e-14, mxitnr = 200)

softplus <- structure(class = "link-glm", list(
  name = "softplus", linkfun = function(mu) log(expm1(mu)), linkinv = function(eta) log1p(exp(eta)),
  mu.eta = plogis, valideta = function(eta) TRUE))

family_of <- function(job, shape = job$shape) {
  link <- if (job$link == "softplus") softplus else make.link(job$link)
  family <- switch(job$family,
    gaussian = gaussian(link), binomial = binomial(link), poisson = poisson(link),
    gamma = Gamma(link), inverse_gaussian = inverse.gaussian(link),
    nb2 = MASS::negative.binomial(shape), tweedie = statmod::tweedie(job$power, 0))
  parts <- c("linkfun", "linkinv", "mu.eta", "valideta")  # two of those families take fewer links
  family[parts] <- link[parts]
  family$link <- link$name
  family
}

design <- function(job) if (job$intercept) cbind(1, job$X) else job$X

split_parameters <- function(job, beta) {
  beta <- unname(beta)
  if (job$intercept) list(coef = beta[-1], intercept = beta[1]) else list(coef = beta, intercept = 0)
}

# glm has no line search, and for some links its steps overshoot for ever. So they are taken one at
# a time and damped, until glm's own step leaves the coefficients where they are.
tight_glm <- function(job, family) {
  X <- design(job)
  beta <- if (job$intercept) c(family$linkfun(weighted.mean(job$y, job$weights)), 0 * job$X[1, ])
  damping <- 0.5; last <- 0
  for (round in 1:5000) {
    fit <- suppressWarnings(glm(job$y ~ 0 + X, family, weights = job$weights, offset = job$offset,
                                start = beta, control = list(epsilon = Inf)))
    if (round > 1 && max(abs(coef(fit) / beta - 1)) < 1e-11) return(fit)
    if (is.null(beta)) beta <- coef(fit)
    step <- drop(X %*% (coef(fit) - beta))
    if (sum(step * last) < -0.9 * sum(last^2)) damping <- damping / 2  # it swings to and fro
    beta <- beta + damping * (coef(fit) - beta); last <- step
  }
  stop("glm did not settle")
}

by_glm <- function(job) {
  fit <- tight_glm(job, family_of(job))
  fixed <- if (job$family %in% c("binomial", "poisson", "nb2")) 1
  errors <- suppressWarnings(summary(fit, dispersion = fixed))$coefficients[, 2]
  c(split_parameters(job, coef(fit)), list(deviance = deviance(fit), std_errors = unname(errors)))
}

by_penalty_matrix <- function(job) {
  # mgcv adds beta' H beta to the deviance, which is twice the loss.
  y <- job$y; X <- job$X
  fit <- mgcv::gam(y ~ X, family_of(job), H = rbind(0, cbind(0, 2 * job$l2_matrix)), scale = 1,
                   method = "GCV.Cp", control = list(epsilon = 1e-15, maxit = 500))
  split_parameters(job, coef(fit))
}

# glmnet's loss is an average, and it rescales the penalty factors to average one.
to_glmcore <- function(job) sum(job$weights) / mean(job$factor)

glmnet_arguments <- function(job, alpha) {
  # The compiled Gaussian routine rescales y, and with it the ridge penalty.
  compiled <- paste(job$family, job$link) %in%
    c("binomial logit", "poisson log", if (alpha == 1) "gaussian identity")
  list(x = job$X, y = if (compiled && job$family == "binomial") cbind(1 - job$y, job$y) else job$y,
       family = if (compiled) job$family else family_of(job), alpha = alpha,
       weights = job$weights, offset = if (any(job$offset != 0)) job$offset,
       standardize = job$standardize, intercept = job$intercept, penalty.factor = job$factor,
       thresh = 1e-24, maxit = 1e8)
}

largest_lambda <- function(job, alpha) {
  # The compiled routines report the first lambda by extrapolating from the next two.
  arguments <- c(glmnet_arguments(job, alpha), nlambda = 3, lambda.min.ratio = 0.9)
  suppressWarnings(do.call(glmnet, arguments))$lambda[1]
}

by_glmnet <- function(job) {
  lambda <- job$share * largest_lambda(job, 1)
  approach <- c(lambda * (1 / max(job$share, 1e-3))^seq(1, 0, length.out = 20), rep(lambda, 40))
  bounds <- list(lower.limits = job$lower, upper.limits = job$upper)
  arguments <- c(glmnet_arguments(job, job$l1_ratio), bounds, list(lambda = approach))
  if (job$family == "binomial" && job$link %in% c("log", "inverse", "softplus")) {
    # Here glmnet's steps overshoot as glm's do. Scaling both the variance and the mean's derivative
    # keeps the gradient, and so the optimum, and shortens each step by that factor.
    plain <- arguments$family
    arguments$family$variance <- function(mu) 8 * plain$variance(mu)
    arguments$family$mu.eta <- function(eta) 8 * plain$mu.eta(eta)
    arguments$lambda <- c(approach, rep(lambda, 300))
  }
  fit <- suppressWarnings(do.call(glmnet, arguments))
  last <- length(arguments$lambda)
  penalty <- lambda * to_glmcore(job) * c(job$l1_ratio, (1 - job$l1_ratio) / 2)
  list(coef = unname(fit$beta[, last]), intercept = unname(fit$a0[last]),
       penalty = list(l1 = penalty[1], l2 = penalty[2]))
}

by_path <- function(job) {
  lambda <- largest_lambda(job, job$l1_ratio) * job$min_ratio^seq(0, 1, length.out = job$n_penalties)
  arguments <- c(glmnet_arguments(job, job$l1_ratio), list(lambda = lambda))
  grid <- list(l1 = lambda * job$l1_ratio * to_glmcore(job))
  if (job$model == "path") {
    fit <- do.call(glmnet, arguments)
    return(c(grid, list(coef = unname(t(as.matrix(fit$beta))), intercept = unname(fit$a0))))
  }
  cv <- do.call(cv.glmnet, c(arguments, list(foldid = (seq_along(job$y) - 1) %% 3 + 1)))
  chosen <- unname(as.matrix(cv$glmnet.fit$beta[, c(cv$index)]))
  c(grid, list(mean_deviance = cv$cvm, std_error = cv$cvsd, coef = chosen[, 1], one_se = chosen[, 2]))
}

# Newton's method on a log-likelihood written with R's densities, by fourth-order differences.
polish <- function(loss, start) {
  for (round in 1:8) {
    hessian <- optimHess(start, loss, control = list(ndeps = rep(1e-4, length(start))))
    steps <- diag(0.01 / sqrt(diag(hessian)))
    gradient <- apply(steps, 1, function(h) {
      (8 * (loss(start + h) - loss(start - h)) - loss(start + 2 * h) + loss(start - 2 * h)) / (12 * sum(h))
    })
    move <- solve(hessian, gradient)
    start <- start - move
  }
  stopifnot(max(abs(move) / diag(steps)) < 1e-6)
  unname(start)
}

by_shape <- function(job) {
  X <- design(job); last <- ncol(X) + 1
  first <- do.call(MASS::glm.nb, list(job$y ~ 0 + X + offset(job$offset), weights = job$weights,
                                      link = as.name(job$link), control = glm.control(1e-12, 200)))
  start <- c(coef(first), log(first$theta))
  loss <- function(b) {
    mu <- make.link(job$link)$linkinv(drop(X %*% b[-last]) + job$offset)
    size <- exp(b[last]) * if (job$family == "nb1") mu else 1
    -sum(job$weights * dnbinom(job$y, size = size, mu = mu, log = TRUE))
  }
  if (job$family == "nb1") start <- nlminb(start, loss)$par  # MASS has no NB1
  b <- polish(loss, start)
  stopifnot(max(abs(b - start)) < 1e-3)
  c(split_parameters(job, b[-last]), list(shape = exp(b[last]), log_likelihood = -loss(b)))
}

by_zeroinfl <- function(job) {
  X <- job$X; Z <- X[, unlist(job$inflation_columns) + 1]; y <- job$y
  count <- seq_len(ncol(X) + 1); zero <- max(count) + seq_len(ncol(Z) + 1)
  poisson <- job$family == "poisson"
  first <- pscl::zeroinfl(y ~ X | Z, weights = job$weights, offset = job$offset, link = job$inflation_link,
                          dist = if (poisson) "poisson" else "negbin", reltol = 1e-15)
  start <- unname(c(coef(first), if (!poisson) log(first$theta)))
  loss <- function(b) {
    mu <- exp(drop(cbind(1, X) %*% b[count]) + job$offset)
    pi <- make.link(job$inflation_link)$linkinv(drop(cbind(1, Z) %*% b[zero]))
    density <- if (poisson) dpois(y, mu) else dnbinom(y, size = exp(b[length(b)]), mu = mu)
    -sum(job$weights * log(pi * (y == 0) + (1 - pi) * density))
  }
  l1 <- replace(0 * start, c(count[-1], zero[-1]), job[["l1"]])
  if (job[["l1"]] > 0) {  # pscl has no lasso: write b as a difference of two nonnegative vectors
    up <- seq_along(start)
    parts <- nlminb(pmax(c(start, -start), 0), function(v) loss(v[up] - v[-up]) + sum(l1 * v), lower = 0,
                    control = list(rel.tol = 1e-14, iter.max = 5000, eval.max = 5000))$par
    start <- parts[up] - parts[-up]
  }
  on <- start != 0
  b <- replace(start, on, polish(function(v) loss(replace(start, on, v)) + sum((l1 * sign(start))[on] * v), start[on]))
  stopifnot(max(abs(b - start)) < 1e-3)
  c(split_parameters(job, b[count]), list(inflation = b[zero[-1]], inflation_intercept = b[zero[1]]),
    list(log_likelihood = -loss(b)), if (!poisson) list(shape = exp(b[length(b)])))
}

by_gam <- function(job) {
  # Cubic B-splines on quantiles of the distinct values, with the integral of f''^2 as the penalty.
  whole <- data.frame(job$X, y = job$y, w = job$weights, o = job$offset)
  frame <- whole[whole$w > 0, ]
  smooth <- paste0("X", unlist(job[["smooth"]]) + 1)
  knots <- lapply(frame[smooth], function(x) {
    c(min(x) - 3:1, quantile(unique(x), 0:7 / 7, names = FALSE), max(x) + 1:3)
  })
  terms <- c(setdiff(paste0("X", seq_len(ncol(job$X))), smooth), "offset(o)",
             sprintf("s(%s, bs = 'bs', m = c(3, 2), k = 10)", smooth))
  # glmcore measures each column in units of its range, and penalizes half the deviance.
  sp <- if (!is.null(job$smoothing)) 2 * job$smoothing * sapply(frame[smooth], function(x) diff(range(x))^3)
  control <- mgcv::gam.control(epsilon = 1e-13, scalePenalty = FALSE, newton = list(conv.tol = 1e-12))
  fit <- mgcv::gam(reformulate(terms, "y"), family_of(job), frame, w, knots = knots, sp = unname(sp),
                   method = "REML", control = control)
  list(linear = as.vector(predict(fit, whole[seq(1, nrow(whole), 15), ])), deviance = deviance(fit),
       edf = I(unname(summary(fit)$edf)))
}

run <- function(job) {
  for (name in c("y", "weights", "factor", "lower", "upper")) job[[name]] <- unlist(job[[name]])
  for (name in c("X", "l2_matrix")) job[[name]] <- do.call(rbind, lapply(job[[name]], unlist))
  job$offset <- if (is.list(job$offset)) unlist(job$offset) else 0 * job$y
  bounded <- !is.null(job$lower)
  job <- modifyList(list(weights = 1 + 0 * job$y, factor = rep(1, ncol(job$X)), lower = -Inf, upper = Inf), job)
  fitter <- switch(job$model, path = , cv = by_path, shape = by_shape, zero_inflated = by_zeroinfl, gam = by_gam,
    fit = if (job$roughness > 0) by_penalty_matrix else if (job$share > 0 || bounded) by_glmnet else by_glm)
  tryCatch(fitter(job), error = function(e) list(error = conditionMessage(e)))
}

jobs <- parse_json(file("stdin"))
packages <- c("base", "glmnet", "MASS", "mgcv", "pscl", "statmod")
versions <- sapply(packages, function(name) as.character(packageVersion(name)), simplify = FALSE)
cat(toJSON(list(versions = versions, results = lapply(jobs, lapply, run)), digits = NA, auto_unbox = TRUE))
