# Rscript rivals.R DATA.csv: the median seconds of one fit by glmer, and by mice with geepack, and glmer's estimates.
data <- read.csv(commandArgs(trailingOnly = TRUE))
seen <- data[!is.na(data$y), ]
seconds <- function(fit) { fit(); median(replicate(5, system.time(fit())[["elapsed"]])) }

mixed <- function() lme4::glmer(y ~ arm * time + x + (1 | cluster), seen, binomial, nAGQ = 15)

imputed <- function() {
  wide <- reshape(data[c("cluster", "arm", "x", "visit", "y")], direction = "wide", idvar = "cluster", timevar = "visit", v.names = "y")[-1]
  sets <- mice::mice(transform(wide, y.2 = factor(y.2), y.3 = factor(y.3), y.4 = factor(y.4)), m = 20, maxit = 1,
                     predictorMatrix = 1 * lower.tri(diag(6)), printFlag = FALSE)
  X <- model.matrix(~ arm * time + x, data)
  for (m in 1:20) {
    y <- as.numeric(t(sapply(mice::complete(sets, m)[3:6], as.character)))
    geepack::geese.fit(X, y, data$cluster, family = binomial())
  }
}

cat(seconds(mixed), seconds(imputed), lme4::fixef(mixed()), "\n")
