# R's values for the examples in docs/guides/r.md; see tests/test_guides.py.
library(glmnet)
library(mgcv)
library(pscl)
library(survival)
show <- function(name, ...) cat(name, sprintf("%.8g", c(...)), "\n")
tight <- glm.control(1e-13, 100)

births <- MASS::birthwt
show("logistic", coef(glm(low ~ lwt + smoke + factor(race), binomial, births, control = tight)))
show("gamma", coef(glm(bwt ~ lwt, Gamma, births, control = tight)))

X <- as.matrix(births[c("age", "lwt", "smoke", "ptl", "ht")])
net <- glmnet(X, births$low, "binomial", lambda = 0.04, alpha = 0.5, thresh = 1e-16)
show("net", as.numeric(coef(net)))
cv <- cv.glmnet(X, births$low, family = "binomial", lambda = c(0.08, 0.04, 0.01),
                foldid = 0:188 %% 10 + 1, thresh = 1e-16)
show("cv", cv$cvm, cv$cvsd)

curve <- gam(accel ~ s(times, bs = "bs", m = c(3, 2), k = 12), data = MASS::mcycle,
             method = "REML", knots = list(times = seq(-18, 78, by = 6.4)))
show("curve", sum(curve$edf) - 1, fitted(curve)[c(40, 100)])

zi <- zeroinfl(art ~ ment + kid5, bioChemists, dist = "negbin", reltol = 1e-15)
show("zi", coef(zi), zi$theta)

cox <- coxph(Surv(time, status) ~ age + sex, lung)
show("cox", coef(cox), summary(survfit(cox, lung[1, ]), c(180, 365))$surv)
