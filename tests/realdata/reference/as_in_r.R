# Made-up data in R's and SAS's formats, and R's fits to them. Run in this folder: Rscript as_in_r.R
# Recorded with R 4.2.2, geepack 1.3.9 and haven 2.5.1.
library(splines)
library(geepack)
set.seed(11)
K <- 40
d <- data.frame(id = rep(1:K, each = 4), t = rep(0:3, K))
d$treat.group <- factor(rep(c("placebo", "low", "high"), length.out = K)[d$id], c("placebo", "low", "high"))
d$x <- round(rnorm(4 * K, 50, 10), 1)
d$date <- as.Date("2023-11-05") + 28 * d$t
d$w <- round(runif(4 * K, 0.5, 3), 2)
d$n <- sample(3:9, 4 * K, TRUE)
shared <- rnorm(K)[d$id]
d$y <- round(0.05 * d$x + 0.3 * d$t + shared + rnorm(4 * K), 2)
d$hits <- rbinom(4 * K, d$n, plogis(0.2 * d$t - 0.3 + 0.7 * shared))
d$site <- haven::labelled(rep(c(1, 2), K / 2)[d$id], c(north = 1, south = 2))
d$gappy <- ifelse(seq_len(4 * K) %% 16 == 0, NA, d$hits)
saveRDS(cbind(d, unknown = addNA(factor(d$gappy > 2))) |> within(z <- scale(x)), "trial.rds")
notes <- "not a data frame"
sites <- data.frame(site = 1:2, beds = c(120, 300))
save(d, notes, sites, file = "trial.RData", compress = "xz")
d$site <- as.numeric(d$site)
write.csv(d, "trial.csv", row.names = FALSE)
haven::write_sas(setNames(transform(d, treat.group = as.character(treat.group)), sub("\\.", "_", names(d))), "trial.sas7bdat")

rows <- function(formula, fit, kind) {
  data.frame(kind, formula, estimate = unname(coef(fit)), se = sqrt(diag(fit$geese$vbeta)))
}
plain <- c(
  "y ~ ns(x, df = 4)", "y ~ ns(x, 3) * t", "y ~ 0 + ns(x, knots = c(45, 55), Boundary.knots = c(35, 65), intercept = TRUE)",
  "y ~ bs(x, df = 5)", "y ~ poly(x, 3) + poly(t, 2, raw = TRUE)", "y ~ scale(x) + I(scale(t)^2)",
  "y ~ relevel(treat.group, ref = 'low') + factor(t)", "y ~ as.factor(t) * x",
  "y ~ factor(t, levels = c(3, 0, 1, 2), labels = c('d', 'a', 'b', 'c'))",
  "y ~ ifelse(x > 50 & t >= 1 | treat.group == 'low', x, -2^2)", "y ~ I(-t^2 + 2^-t) + I(2 * t %% 2) + I(2^t^0.5)",
  "y ~ I(x > median(x)) + I((x - mean(x)) / sd(x)) + I(rank(x))", "y ~ I(t %in% 1:2) + I(!treat.group %in% c('low', 'high'))",
  "y ~ I((t > 0) + (x > 50)) + log(x, 2) + pmin(x, 55)", "y ~ (t + x + w)^2 + offset(w^2)",
  "y ~ x %in% treat.group", "log(y + 5) ~ cut(x, c(0, 45, 55, Inf)) + ave(w, id)"
)
found <- do.call(rbind, lapply(plain, function(f) rows(f, geeglm(as.formula(f), id = id, data = d), "plain")))
# A fixed correlation takes the programs' different moment estimators out of the comparison.
zcor <- rep(0.3, 6 * K)
tight <- geese.control(epsilon = 1e-12, maxit = 100)
weighted <- geeglm(y ~ t + x, id = id, data = d, weights = w, corstr = "fixed", zcor = zcor, control = tight)
trials <- geeglm(cbind(hits, n - hits) ~ t + x, binomial, d, id = id, corstr = "fixed", zcor = zcor, control = tight)
found <- rbind(found, rows("y ~ t + x", weighted, "weighted"), rows("cbind(hits, n - hits) ~ t + x", trials, "trials"))
write.csv(found, "as_in_r.csv", row.names = FALSE)
beyond <- data.frame(x = c(0, 50, 100))
spline <- function(f) suppressWarnings(predict(lm(as.formula(f), d), beyond))
write.csv(cbind(beyond, ns = spline("y ~ ns(x, df = 4)"), bs = spline("y ~ bs(x, df = 5)")), "beyond.csv", row.names = FALSE)
