# Called by counts.py, which writes one table for each data set.
suppressMessages({library(MASS); library(pscl); library(sandwich)})
args <- commandArgs(trailingOnly = TRUE)
se <- function(v) unname(sqrt(diag(v)))
out <- list()
for (name in list.files(args[1])) {
  d <- read.table(file.path(args[1], name))
  y <- d[, 1]; w <- d[, 2]; o <- d[, 3]; Z <- as.matrix(d[, 4:5]); X <- as.matrix(d[, -(1:5)])
  nb <- suppressWarnings(
    glm.nb(y ~ X + offset(o), weights = w, control = glm.control(epsilon = 1e-13, maxit = 200))
  )
  # glm.nb's own SE.theta belongs to the last iterate but one of a loose search.
  shape <- theta.ml(y, fitted(nb), sum(w), w, limit = 100, eps = 1e-12)
  out[[paste(name, "nb")]] <- list(
    coef = unname(coef(nb)), model = se(vcov(nb)), shape = nb$theta,
    shape_error = attr(shape, "SE"),
    log_likelihood = nb$twologlik / 2, aic = nb$aic, deviance = deviance(nb)
  )
  for (dist in c("poisson", "negbin", "geometric")) for (link in c("logit", "probit")) {
    if (dist == "geometric" && (link == "probit" || name != "simulated")) next
    size <- ncol(X) + ncol(Z) + 2 + (dist == "negbin")
    # zeroinfl leaves the weights out of its gradient in the shape, so there rows are repeated.
    repeated <- dist == "negbin" && any(w != 1)
    i <- if (repeated) c(seq_along(y), rep(seq_along(y), w - 1)) else seq_along(y)
    rows <- list(y = y[i], X = X[i, ], Z = Z[i, ], o = o[i], w = if (repeated) 1 + 0 * i else w)
    start <- NULL
    # BFGS stops early, so it is restarted. Its Hessian is a difference of gradients.
    for (round in 1:5) {
      control <- zeroinfl.control(reltol = 1e-20, ndeps = rep(1e-5, size), start = start)
      fit <- zeroinfl(
        y ~ X + offset(o) | Z, rows, weights = w, dist = dist, link = link, control = control
      )
      start <- c(fit$coefficients, if (dist == "negbin") list(theta = fit$theta))
    }
    first <- function(type) unname(predict(fit, type = type)[1:4])
    case <- list(
      coef = unname(coef(fit)), model = se(vcov(fit)), log_likelihood = fit$loglik,
      aic = AIC(fit), df_residual = length(y) - size, mean = first("response"),
      count_mean = first("count"), excess_zero = first("zero"),
      probability = unname(predict(fit, type = "prob")[1, 1:4]),
      pearson = unname(residuals(fit, "pearson")[1:4]) * (if (repeated) sqrt(w[1:4]) else 1)
    )
    if (dist == "negbin") {
      case <- c(case, list(shape = fit$theta, shape_error = fit$SE.logtheta * fit$theta))
    } else {  # with a shape, sandwich leaves its score out
      clusters <- (seq_along(y) - 1) %% 7
      case <- c(case, list(hc0 = se(sandwich(fit)), cluster = se(vcovCL(fit, cluster = clusters))))
    }
    out[[paste(name, dist, link)]] <- case
  }
}
json <- function(x) jsonlite::toJSON(x, digits = I(11), auto_unbox = TRUE)
lines <- paste0('"', names(out), '": ', sapply(out, json), collapse = ",\n")
writeLines(c("{", lines, "}"), args[2])
