# For each line "folder family intercept tol" of the input, times one call on that folder's files.
suppressMessages({library(glmnet); library(survival)})
glmnet.control(fdev = 0, devmax = 1)

run <- function(folder, family, intercept, tol) {
  has <- function(name) file.exists(file.path(folder, name))
  read <- function(name) {
    path <- file.path(folder, name)
    readBin(path, "double", file.size(path) / 8)
  }
  y <- read("y")
  x <- if (has("i")) {
    p <- read("p")
    sparseMatrix(i = read("i"), p = p, x = read("x"), dims = c(length(y), length(p) - 1),
                 index1 = FALSE)
  } else {
    matrix(read("x"), nrow = length(y))
  }
  if (family == "cox") {
    y <- Surv(y, read("event"))
    start <- Sys.time()
    fit <- coxph.fit(x, y, NULL, NULL, NULL, coxph.control(eps = tol), NULL, "efron", NULL,
                     resid = FALSE)
    return(c(difftime(Sys.time(), start, units = "secs"), 0, fit$coefficients))
  }
  lambda <- read("lambda")
  call <- function(f, ...) {
    f(x, y, family = family, lambda = lambda, intercept = intercept, standardize = FALSE,
      thresh = tol, maxit = 1e7, ...)
  }
  folds <- if (has("folds")) read("folds") + 1
  start <- Sys.time()
  fit <- if (is.null(folds)) call(glmnet) else call(cv.glmnet, foldid = folds)$glmnet.fit
  seconds <- difftime(Sys.time(), start, units = "secs")
  found <- coef(fit)
  c(seconds, as.vector(as.matrix(if (is.list(found)) do.call(rbind, found) else found)))
}

input <- file("stdin", "r")
cat("ready\n")
while (length(line <- readLines(input, 1))) {
  words <- strsplit(line, "\t")[[1]]
  found <- run(words[1], words[2], as.logical(words[3]), as.numeric(words[4]))
  writeBin(as.numeric(found), file.path(words[1], "out"))
  cat("done\n")
}
