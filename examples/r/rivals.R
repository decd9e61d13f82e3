# Estimators in R. Each takes one replicate, as `geesim sample` prints it, and returns parameter, estimate and se.

as_table <- function(coefficients) {
  data.frame(parameter = rownames(coefficients), estimate = coefficients[, 1], se = coefficients[, 2])
}

geepack_gee <- function(data, working = "exchangeable") {
  seen <- data[!is.na(data$y), ]
  fit <- geepack::geeglm(y ~ arm * time, binomial, seen, id = cluster, waves = visit, corstr = working)
  if (fit$geese$error != 0) stop("geeglm did not converge")
  as_table(coef(summary(fit)))
}

lme4_glmm <- function(data, nodes = 9) {
  as_table(coef(summary(lme4::glmer(y ~ arm * time + (1 | cluster), data, binomial, nAGQ = nodes))))
}
