# The filter of bootstrap.c. It takes n and a seed as arguments and the observations on standard
# input, and prints its means and then its log-likelihood.
arguments <- as.integer(commandArgs(trailingOnly = TRUE))
n <- arguments[1]
set.seed(arguments[2])
x <- rnorm(n, 0, 1.2)
means <- c()
log_likelihood <- 0
for (y in scan(file("stdin"), quiet = TRUE)) {
  x <- rnorm(n, 0.8 * x, 0.6)
  weights <- dnorm(y, x, 0.9)
  means <- c(means, weighted.mean(x, weights))
  log_likelihood <- log_likelihood + log(mean(weights))
  x <- x[sample.int(n, replace = TRUE, prob = weights)]
}
cat(format(c(means, log_likelihood), digits = 15), sep = "\n")
