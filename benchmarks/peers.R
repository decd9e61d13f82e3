# Times R's fits to one data set. Usage: Rscript peers.R DATA.csv FORMULA ordinal|exchangeable|ar1 SECONDS
# Prints a line for each package: its name, its seconds for one fit, and its estimates.
suppressMessages({library(gee); library(geepack)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- na.omit(read.csv(arguments[1]))
model <- as.formula(arguments[2])
seconds <- as.numeric(arguments[4])

fits <- if (arguments[3] == "ordinal") {
  data$y <- ordered(data$y)
  list(ordgee = function() ordgee(model, id = cluster, data = data, corstr = "exchangeable")$beta)
} else {
  list(
    gee = function() coef(gee(model, cluster, data, family = binomial, corstr = sub("ar1", "AR-M", arguments[3]))),
    # geese is geeglm's engine, without the extra GLM that geeglm fits.
    geepack = function() geese(model, id = cluster, data = data, family = binomial, corstr = arguments[3])$beta
  )
}
for (name in names(fits)) {
  sink(nullfile())
  times <- c()
  while (length(times) < 2 || sum(times) < seconds) {
    began <- Sys.time()
    estimates <- suppressMessages(fits[[name]]())
    times <- c(times, as.numeric(Sys.time() - began, units = "secs"))
  }
  sink()
  cat(name, median(times), format(estimates, digits = 12), "\n")
}
