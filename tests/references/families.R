# Called by families.py, which writes the frames.
suppressMessages({library(sandwich); library(mgcv); library(brglm2)})
args <- commandArgs(trailingOnly = TRUE)
frame <- function(name) read.csv(file.path(args[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
school <- frame("school"); herds <- frame("herds"); trees <- frame("trees")
losses <- frame("losses"); births <- frame("births")
repeated <- function(d) d[rep(seq_len(nrow(d)), d$copies), ]
tight <- glm.control(epsilon = 1e-14, maxit = 500)

report <- function(fit, dispersion = NULL) {
  fit <- update(fit, start = coef(fit), control = tight)
  fit <- update(fit, start = coef(fit))  # R keeps the working weights of the step before the last
  s <- summary(fit, dispersion = dispersion)
  list(estimates = unname(coef(fit)), errors = unname(s$coefficients[, 2]),
       p = unname(s$coefficients[, 4]), dispersion = s$dispersion, deviance = deviance(fit),
       df = df.residual(fit), log_likelihood = as.numeric(logLik(fit)), aic = AIC(fit),
       hc1 = unname(sqrt(diag(vcovHC(fit, "HC1")))), hc3 = unname(sqrt(diag(vcovHC(fit, "HC3")))))
}

# The profile likelihood in the power, with mgcv's density.
profile <- function(power) {
  fit <- glm(loss ~ x, statmod::tweedie(power, 0), losses, w, control = tight)
  optimize(function(log_phi) sum(mapply(
    function(y, mu, w) ldTweedie(y, mu, power, exp(log_phi) / w)[1],
    losses$loss, fitted(fit), losses$w
  )), c(-2, 3), maximum = TRUE, tol = 1e-10)$objective
}
slope <- function(power) profile(power + 1e-4) - profile(power - 1e-4)

jeffreys <- function(formula, family, d) {
  fit <- glm(formula, family, d, method = "brglmFit", type = "MPL_Jeffreys", epsilon = 1e-12,
             maxit = 5000, slowit = 0.3)
  stopifnot(fit$converged)
  list(estimates = unname(coef(fit)), errors = unname(sqrt(diag(vcov(fit)))),
       deviance = deviance(fit))
}

out <- list(
  quasipoisson = report(glm(Days ~ Eth + Age, quasipoisson, school)),
  quasibinomial = report(glm(cbind(incidence, healthy) ~ factor(period), quasibinomial, herds)),
  given = report(glm(Volume ~ Girth, Gamma("log"), trees), dispersion = 0.02),
  inverse_square = report(glm(Volume ~ log(Girth) + I(1 / Girth), inverse.gaussian, trees)),
  repeated_counts = report(glm(Days ~ Eth + Age, poisson, repeated(school))),
  repeated_weighted = report(glm(Days ~ Eth + Age, gaussian, repeated(school), w)),
  repeated_trials = report(glm(cbind(incidence, healthy) ~ period, binomial, repeated(herds))),
  firth = list(
    logit = jeffreys(low ~ lwt + smoke + rare, binomial, births),
    probit = jeffreys(low ~ lwt + smoke + rare, binomial("probit"), births),
    cloglog = jeffreys(low ~ lwt + smoke + rare, binomial("cloglog"), births),
    trials = jeffreys(cbind(incidence, healthy) ~ factor(herd) + period, binomial, herds),
    counts = jeffreys(incidence ~ factor(herd) * (period > 2) + offset(log(size)), poisson,
                      herds[herds$herd %in% c(1, 3, 4, 5, 6), ])
  ),
  power = uniroot(slope, c(1.2, 1.7), tol = 1e-10)$root
)
writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE, na = "null"), args[2])
