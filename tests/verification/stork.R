# The stork model of Schaub and Kery (2022, section 4.5.4) in JAGS, written afresh.
# Rscript stork.R HISTORIES OUT "each"|"release" "free"|"pooled"
# With "release", the years in which a bird is missed all take the rates of its year of release, as in the book's script.
suppressMessages(library(rjags))
given <- commandArgs(TRUE)
histories <- as.matrix(read.csv(given[1])); steps <- ncol(histories) - 1
cells <- matrix(0, steps, 2 * steps + 1)  # seen and found dead after each step, then never
for (i in seq_len(nrow(histories))) {
  x <- histories[i, ]; at <- which(x > 0)
  for (k in which(at <= steps & x[at] == 1)) {
    to <- if (k < length(at)) 2 * (at[k + 1] - 2) + x[at[k + 1]] else 2 * steps + 1
    cells[at[k], to] <- cells[at[k], to] + 1
  }
}
detection <- c(
  free = "for (t in 1:steps) { p[t] ~ dunif(0, 1) }",
  pooled = "typical_p ~ dunif(0, 1); sd_p ~ dnorm(0, 1) T(0, )
    for (t in 1:steps) { e[t] ~ dnorm(logit(typical_p), 1 / sd_p^2); p[t] <- ilogit(e[t]) }")[given[4]]
code <- paste("model {", detection, "
  typical_s ~ dunif(0, 1); f ~ dunif(0, 1); r ~ dunif(0, 1); sigma ~ dunif(0, 10)
  for (t in 1:steps) {
    z[t] ~ dnorm(logit(typical_s), 1 / sigma^2); s[t] <- ilogit(z[t])
    here[t, t] <- 1; away[t, t] <- 0
    for (j in t:steps) {
      cell[t, 2 * j - 1] <- here[t, j] * s[j] * f * p[j]
      cell[t, 2 * j] <- (here[t, j] + away[t, j]) * (1 - s[j]) * r
      here[t, j + 1] <- here[t, j] * s[missed[t, j]] * f * (1 - p[missed[t, j]])
      away[t, j + 1] <- (here[t, j] * (1 - f) + away[t, j]) * s[missed[t, j]]
    }
    cell[t, 2 * steps + 1] <- 1 - sum(cell[t, (2 * t - 1):(2 * steps)])
    cells[t, (2 * t - 1):(2 * steps + 1)] ~ dmulti(cell[t, (2 * t - 1):(2 * steps + 1)], released[t])
  } }")
square <- diag(steps)
data <- list(cells = cells, released = rowSums(cells), steps = steps, missed = if (given[3] == "each") col(square) else row(square))
start <- list(sigma = 0.3, typical_s = 0.8, r = 0.05, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
model <- jags.model(textConnection(code), data, start, quiet = TRUE)
draws <- coda.samples(model, c("typical_s", "f", "r", "sigma", "s", "p"), 20000, progress.bar = "none")[[1]]
write.csv(data.frame(mean = colMeans(draws), sd = apply(draws, 2, sd), ess = effectiveSize(draws)), given[2])
