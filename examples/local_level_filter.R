# A bootstrap filter for the local level model, with model code of its own. docs/algorithms.md has the protocol.
#
#   sealpop fit local-level --command "Rscript examples/local_level_filter.R" --particles 10000

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n <- as.integer(arguments[2])
set.seed(as.integer(arguments[3]))

y <- read.csv(file.path(folder, "data.csv"))[[2]]
fixed <- read.csv(file.path(folder, "parameters.csv"))

# A parameter that is not fixed is drawn from the preset's prior, which is scaled to the data.
scale <- signif(sqrt(mean(diff(na.omit(y))^2)), 2)
values <- function(name) if (name %in% fixed$name) rep(fixed$value[fixed$name == name], n) else abs(rnorm(n, 0, scale))
theta <- cbind(sigma = values("sigma"), tau = values("tau"))

# The first value starts the model, so it is not weighed.
x <- rnorm(n, y[1], theta[, "tau"])
means <- mean(x)
log_evidence <- 0
for (t in seq_along(y)[-1]) {
  x <- rnorm(n, x, theta[, "sigma"])
  log_weights <- if (is.na(y[t])) numeric(n) else dnorm(y[t], x, theta[, "tau"], log = TRUE)
  weights <- exp(log_weights - max(log_weights))
  log_evidence <- log_evidence + max(log_weights) + log(mean(weights))
  means[t] <- weighted.mean(x, weights)
  parents <- sample.int(n, n, replace = TRUE, prob = weights)
  x <- x[parents]
  theta <- theta[parents, , drop = FALSE]
}

save <- function(table, name) write.csv(table, file.path(folder, name), row.names = FALSE)
save(data.frame(log_evidence), "log_evidence.csv")
save(data.frame(state = means), "filtering.csv")
free <- setdiff(colnames(theta), fixed$name)
if (length(free)) save(theta[, free, drop = FALSE], "draws.csv")
