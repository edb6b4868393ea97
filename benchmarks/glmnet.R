# Times one glmnet call on the binary files that solvers.py wrote.
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  path <- file.path(args[1], name)
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y")
x <- if (file.exists(file.path(args[1], "i"))) {
  p <- read("p")
  sparseMatrix(i = read("i"), p = p, x = read("x"), dims = c(length(y), length(p) - 1), index1 = FALSE)
} else {
  matrix(read("x"), nrow = length(y))
}
lambda <- read("lambda")
glmnet.control(fdev = 0, devmax = 1)
seconds <- system.time(
  fit <- glmnet(x, y, args[2], lambda = lambda, intercept = as.logical(args[3]),
                standardize = FALSE, thresh = as.numeric(args[4]), maxit = 1e7)
)[["elapsed"]]
writeBin(c(seconds, as.vector(as.matrix(coef(fit)))), file.path(args[1], "out"))
