# Usage: Rscript streams.R CASE_FOLDER RESULT ITERATIONS. The model of `small_counts_many_sites`, in JAGS.
suppressMessages(library(rjags))
args <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(args[1], paste0(name, ".csv")))
by_visit <- function(table) tapply(table$count, table[c("Stream", "year", "visit")], sum)
juveniles <- by_visit(read("juveniles")); adults <- by_visit(read("adults"))
sites <- dim(adults)[1]; years <- dim(adults)[2]

code <- "model {
  s_juv ~ dunif(0, 1); s_adult ~ dunif(0, 1); p_juv ~ dunif(0, 1); p_adult ~ dunif(0, 1)
  f ~ dunif(0, 50); in_juv ~ dunif(0, 50); in_adult ~ dunif(0, 50)
  for (i in 1:sites) {
    for (j in 1:3) { first[i, j] ~ dlnorm(log(3), 1); n[i, 1, j] <- round(first[i, j]) }
    for (t in 2:years) {
      born[i, t] ~ dpois(f * n[i, t - 1, 3] + in_juv)
      grown[i, t] ~ dbin(s_juv, n[i, t - 1, 1]); young_arrivals[i, t] ~ dpois(in_juv)
      matured[i, t] ~ dbin(s_juv, n[i, t - 1, 2]); old_arrivals[i, t] ~ dpois(in_adult)
      lived[i, t] ~ dbin(s_adult, n[i, t - 1, 3])
      n[i, t, 1] <- born[i, t]
      n[i, t, 2] <- grown[i, t] + young_arrivals[i, t]
      n[i, t, 3] <- matured[i, t] + lived[i, t] + old_arrivals[i, t]
    }
    for (t in 1:years) {
      for (v in 1:2) {
        juveniles[i, t, v] ~ dbin(p_juv, n[i, t, 1] + n[i, t, 2]); adults[i, t, v] ~ dbin(p_adult, n[i, t, 3])
      }
    }
  }
  last <- sum(n[, years, ])
}"
later <- function(value) cbind(NA, matrix(value, sites, years - 1))
most <- max(juveniles, adults)
rates <- c("s_juv", "s_adult", "f", "in_juv", "in_adult", "p_juv", "p_adult")
chain <- function(seed) {
  start <- list(first = matrix(most, sites, 3), born = later(most), grown = later(0), young_arrivals = later(0),
                matured = later(0), lived = later(0), old_arrivals = later(most),
                .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  data <- list(juveniles = juveniles, adults = adults, sites = sites, years = years)
  model <- jags.model(textConnection(code), data, start, quiet = TRUE)
  update(model, 3000, progress.bar = "none")
  coda.samples(model, c(rates, "last"), as.integer(args[3]), thin = 10, progress.bar = "none")[[1]][, c(rates, "last")]
}
draws <- mcmc.list(parallel::mclapply(1:2, chain, mc.cores = 2)); all <- as.matrix(draws)
write.csv(data.frame(
  parameter = c(sprintf("rate[%s]", rates), sprintf("N[%s]", dimnames(adults)$year[years])),
  mean = signif(colMeans(all), 5), sd = signif(apply(all, 2, sd), 4), ess = round(effectiveSize(draws)),
  r_hat = round(gelman.diag(draws, autoburnin = FALSE, multivariate = FALSE)$psrf[, 1], 3)
), args[2], row.names = FALSE, quote = FALSE)
