# The barn swallow's counts alone, with adult survival at 0.35, to show what the priors on first years and on counting error do.
# Usage: Rscript sites_swallow.R pairs.csv book|ours START...   It prints draws of the pairs, by site and then year.
suppressMessages(library(rjags))
args <- commandArgs(TRUE); y <- matrix(read.csv(args[1])$count, 9); start <- as.integer(args[-(1:2)])
most <- apply(y, 1, max, na.rm = TRUE)
priors <- list(book = "
  for (s in 1:9) {
    for (k in 1:3) { part[s, k] ~ dunif(0.5, most[s] + 0.5) }
    N[s, start[s]] <- round(sum(part[s, ])); precision[s] ~ dgamma(0.001, 0.001)
  }", ours = "
  error ~ dnorm(0, 1 / 0.09) T(0.01, )
  for (s in 1:9) { first[s] ~ dnorm(log(most[s]), 0.5); N[s, start[s]] <- round(exp(first[s])); precision[s] <- 1 / error^2 }")
code <- "
  common ~ dgamma(0.001, 0.001); local ~ dgamma(0.001, 0.001)
  for (t in 1:6) { year[t] ~ dnorm(0, common) }
  for (s in 1:9) {
    site[s] ~ dnorm(0, 0.001)
    for (t in 1:(start[s] - 1)) { N[s, t] <- 1 }
    for (t in start[s]:6) {
      log_arrivals[s, t] ~ dnorm(site[s] + year[t], local)
      stay[s, t] ~ dbin(0.35, N[s, t]); new[s, t] ~ dpois(N[s, t] * exp(log_arrivals[s, t]))
      N[s, t + 1] <- stay[s, t] + new[s, t]
    }
    for (t in start[s]:7) { y[s, t] ~ dlnorm(log(N[s, t]), precision[s]) }
  }"
model <- jags.model(textConnection(paste("model {", priors[[args[2]]], code, "}")), list(y = y, most = most, start = start),
                    list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1), quiet = TRUE)
update(model, 5000, progress.bar = "none")
cat(aperm(jags.samples(model, "N", 40000, 10, progress.bar = "none")$N[, , , 1], c(2, 1, 3)))
