# Run by multinomial.py. Each estimate has a row for each class, with its intercept first.
suppressMessages({library(nnet); library(glmnet)})
arguments <- commandArgs(TRUE)
load <- function(name, part) as.matrix(read.table(file.path(arguments[1], paste0(name, ".", part))))
json <- function(x) {
  if (is.list(x)) return(paste0("{", paste0('"', names(x), '": ', sapply(x, json), collapse = ",\n"), "}"))
  if (length(dim(x)) > 1) return(paste0("[", paste(apply(x, 1, json), collapse = ", "), "]"))
  paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
}

unpenalized <- function(X, y, w) {
  fit <- multinom(y ~ X, weights = w, Hess = TRUE, reltol = 1e-16, abstol = 0, maxit = 5000, trace = FALSE)
  bread <- vcov(fit)
  gaps <- w * (y - rowSums(y) * fitted(fit))[, -1]
  scores <- do.call(cbind, lapply(seq_len(ncol(gaps)), function(k) gaps[, k] * cbind(1, X)))
  sandwich <- function(s) sqrt(diag(bread %*% crossprod(s) %*% bread))
  list(estimates = coef(fit), model = sqrt(diag(bread)), hc0 = sandwich(scores),
       cluster = sandwich(rowsum(scores, seq_len(nrow(X)) %% 40)) * sqrt(40 / 39),
       deviance = deviance(fit), first = fitted(fit)[1:3, ])
}

penalized <- function(X, y, w, ...) {
  total <- sum(w * y)  # glmnet's loss is a mean
  top <- glmnet(X, w * y, "multinomial", lambda.min.ratio = 0.9, ...)$lambda[1]
  lambda <- top * c(1, 0.5, 0.15, 0.04)
  fit <- glmnet(X, w * y, "multinomial", lambda = lambda, thresh = 1e-20, maxit = 1e8, ...)
  estimates <- sapply(coef(fit), as.matrix, simplify = "array")
  list(l1 = lambda * total, estimates = aperm(estimates, c(2, 3, 1)))
}

found <- list()
for (name in c("simulated", "counts", "election", "glass")) {
  X <- load(name, "X"); y <- load(name, "y"); w <- c(load(name, "w"))
  own <- if (name == "glass") list() else list(nnet = unpenalized(X, y, w))  # it is separated
  own$lasso <- penalized(X, y, w, standardize = name %in% c("election", "glass"))
  own$elastic <- penalized(X, y, w, alpha = 0.5)
  own$grouped <- penalized(X, y, w, type.multinomial = "grouped")
  if (name == "simulated") {
    own$free <- penalized(X, y, w, standardize = FALSE, penalty.factor = c(0, 1, 1, 1, 2))
    cv <- cv.glmnet(X, y, w, family = "multinomial", lambda = own$lasso$l1 / sum(w),
                    foldid = seq_len(nrow(X)) %% 4 + 1, standardize = FALSE, thresh = 1e-20)
    own$cv <- list(mean = cv$cvm, error = cv$cvsd)
  }
  found[[name]] <- own
}
writeLines(json(found), arguments[2])
