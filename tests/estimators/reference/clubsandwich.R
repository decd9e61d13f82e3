# Writes clubsandwich.csv. Run from this folder: Rscript clubsandwich.R
suppressMessages({library(clubSandwich); library(geepack)})
d <- read.csv("../../../geesim/datasets/wheeze16.csv")
d <- d[-c(3, 8, 21, 22, 50), ]  # unequal clusters

fixed <- 0.25
pairs <- rep(fixed, sum(choose(table(d$id), 2)))
tight <- geese.control(epsilon = 1e-12, maxit = 100)
fits <- list(
  gaussian = lm(wheeze ~ age + smoke, d),
  binomial = glm(wheeze ~ age + smoke, binomial, d, control = list(epsilon = 1e-14)),
  correlated = geeglm(wheeze ~ age + smoke, binomial, d, id = id, corstr = "fixed", zcor = pairs, control = tight)
)
# CR2 is Kauermann and Carroll's correction only for least squares; elsewhere it takes another square root.
wanted <- rbind(c("gaussian", "bc1", "CR2"), c("gaussian", "bc2", "CR3"), c("binomial", "robust", "CR0"),
                c("binomial", "bc2", "CR3"))
rows <- lapply(seq_len(nrow(wanted)), function(i) {
  fit <- fits[[wanted[i, 1]]]
  data.frame(model = wanted[i, 1], covariance = wanted[i, 2], parameter = c("Intercept", "age", "smoke"),
             estimate = coef(fit), se = sqrt(diag(vcovCR(fit, cluster = d$id, type = wanted[i, 3]))))
})
rows[[5]] <- data.frame(model = "correlated", covariance = "robust", parameter = c("Intercept", "age", "smoke"),
                        estimate = coef(fits$correlated), se = sqrt(diag(vcov(fits$correlated))))
versions <- sprintf("# %s, clubSandwich %s, geepack %s", R.version.string, packageVersion("clubSandwich"),
                    packageVersion("geepack"))
writeLines(c(versions, capture.output(write.csv(do.call(rbind, rows), row.names = FALSE))), "clubsandwich.csv")
