# Called by reports.py, which writes the frames.
suppressMessages({library(MASS); library(car); library(sandwich); library(splines)
  library(emmeans); library(numDeriv); library(pscl)})
args <- commandArgs(trailingOnly = TRUE)
frame <- function(name) read.csv(file.path(args[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
births <- frame("births"); claims <- frame("claims"); school <- frame("school")
papers <- frame("papers"); claims$District <- factor(claims$District)
tight <- glm.control(epsilon = 1e-14, maxit = 500)
# Once more from the optimum, because R keeps the working weights of the step before the last.
again <- function(fit) update(fit, start = ifelse(is.na(coef(fit)), 0, coef(fit)))
fits <- lapply(list(
  logit = glm(outcome ~ race * smoke + log(lwt) + age, binomial, births, control = tight),
  probit = glm(low ~ 0 + race + age * lwt, binomial("probit"), births, control = tight),
  gamma = glm(bwt ~ bs(age, df = 4) + race * lwt + I(lwt^2), Gamma("log"), births, w,
              control = tight),
  gaussian = glm(bwt ~ race * smoke * age, gaussian, births, w),
  rates = glm(Claims ~ District + Group + Age + offset(log(Holders)), poisson, claims,
              control = tight),
  trials = glm(cbind(Claims, Rest) ~ Group + Age, binomial("cloglog"), claims, control = tight),
  shape = glm.nb(Days ~ Eth * Age + Sex, school, control = glm.control(1e-12, 500)),
  aliased = glm(Days ~ Age * Lrn + Sex, poisson, school, control = glm.control(1e-12))
), again)

rows_of <- function(table, columns) {
  table <- table[rownames(table) != "Residuals", ]
  setNames(lapply(seq_len(nrow(table)), function(i) unname(unlist(table[i, columns]))),
           rownames(table))
}

# MASS's confint interpolates the profile. This solves the same equation exactly.
profiled <- function(fit, X = model.matrix(fit), columns = seq_len(ncol(X))) {
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  rough <- suppressMessages(confint(fit))
  t(sapply(columns, function(j) sapply(rough[j, ], function(near) {
    gap <- function(b) {
      held <- glm.fit(X[, -j], fit$y, fit$prior.weights, offset = offset + b * X[, j],
                      etastart = fit$linear.predictors, family = family(fit), control = tight)
      (held$deviance - deviance(fit)) / summary(fit)$dispersion - qchisq(0.95, 1)
    }
    uniroot(gap, near + c(-0.05, 0.05) * diff(rough[j, ]), tol = 1e-13)$root
  })))
}

# Averages of R's own predictions at altered data, and the delta method by numerical derivatives.
effects <- function(mean_at, b, d, names, w, covariances) {
  out <- list()
  add <- function(label, f) {
    # f holds a difference already, so the steps are long: a share of each standard error.
    unit <- if (length(covariances)) sqrt(diag(covariances[[1]])) else 1
    g <- grad(function(u) f(b + unit * u), 0 * b, method.args = list(eps = 0.1)) / unit
    out[[label]] <<- c(f(b), sapply(covariances, function(V) sqrt(drop(g %*% V %*% g))))
  }
  with_value <- function(name, value) { d[[name]][] <- value; mean_at(d) }
  for (name in names) if (is.factor(d[[name]])) {
    base <- with_value(name, levels(d[[name]])[1])
    for (level in levels(d[[name]])[-1]) {
      other <- with_value(name, level)
      add(paste0(name, "[", level, "]"), function(b) weighted.mean(other(b) - base(b), w))
    }
  } else {
    h <- 1e-4 * sd(d[[name]])
    up <- with_value(name, d[[name]] + h); down <- with_value(name, d[[name]] - h)
    add(name, function(b) weighted.mean(up(b) - down(b), w) / (2 * h))
  }
  out
}

out <- list()
for (name in names(fits)) {
  fit <- fits[[name]]; d <- eval(fit$call$data); terms <- delete.response(terms(fit))
  found <- list(
    lr = rows_of(Anova(fit), c(2, 1, 3)),
    F = rows_of(Anova(fit, test.statistic = "F"), 2:4),
    wald = rows_of(Anova(fit, test.statistic = "Wald", singular.ok = TRUE,
                         vcov. = vcov(fit, complete = FALSE)), 1:3))
  if (name != "aliased") {
    robust <- vcovHC(fit, "HC3")
    clustered <- vcovCL(fit, (seq_len(nrow(d)) - 1) %% 45)
    found$robust <- rows_of(Anova(fit, test.statistic = "Wald", vcov. = robust), 1:3)
    found$profile <- unname(profiled(fit))
    mean_at <- function(d) {
      rows <- suppressWarnings(model.frame(terms, d))
      X <- model.matrix(terms, rows); offset <- model.offset(rows)
      function(b) family(fit)$linkinv(drop(X %*% b) + if (is.null(offset)) 0 else offset)
    }
    found$effects <- effects(mean_at, coef(fit), d, setdiff(all.vars(terms), "Holders"),
                             fit$prior.weights, list(vcov(fit), robust, clustered))
    X <- model.matrix(fit)[1:5, ]
    found$eta_errors <- lapply(list(hc3 = robust, cluster = clustered),
                               function(V) unname(sqrt(rowSums(X %*% V * X))))
    odd <- seq(2, nrow(d), 2)
    found$odd_deviance <- sum(residuals(fit)[odd]^2)
  }
  out[[name]] <- found
}

pairs_of <- function(...) {
  table <- summary(pairs(emmeans(...), reverse = TRUE, adjust = "none"), infer = TRUE)
  rownames(table) <- table$contrast
  rows_of(table, c(2, 3, 5, 6, ncol(table)))
}
out$pairs <- list(
  plain = pairs_of(fits$rates, "Group"),
  ratios = pairs_of(fits$rates, "Group", type = "response"),
  robust = pairs_of(fits$rates, "Group", vcov. = vcovHC(fits$rates, "HC3")),
  crossed = pairs_of(fits$logit, "race", weights = "proportional"))

# The model's covariance comes from a numerical Hessian there, so only estimates are compared.
inflated <- function(formula) zeroinfl(formula, papers, reltol = 1e-16)
full <- inflated(articles ~ gender + mentor | mentor)
smaller <- list(gender = articles ~ mentor | mentor, mentor = articles ~ gender | mentor,
                "inflation mentor" = articles ~ gender + mentor | 1)
mean_at <- function(d) function(b) {
  full$coefficients$count[] <- b[1:3]; full$coefficients$zero[] <- b[4:5]
  predict(full, d)
}
out$inflated <- list(
  lr = lapply(smaller, function(f) 2 * as.numeric(logLik(full) - logLik(inflated(f)))),
  effects = effects(mean_at, coef(full), papers, c("gender", "mentor"), rep(1, nrow(papers)),
                    list()))
writeLines(jsonlite::toJSON(out, digits = I(12), auto_unbox = TRUE, na = "null"), args[2])
