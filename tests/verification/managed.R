# JAGS forms of the two managed populations in integrated.py, with whole animals. Usage: Rscript managed.R NAME FOLDER
suppressMessages(library(rjags))
args <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(args[2], paste0(name, ".csv")))
shared <- "
  s_young ~ dbeta(12, 8); s_adult ~ dbeta(16, 4); f ~ dlnorm(log(0.45), 1 / 0.3^2); sd ~ dnorm(0, 1 / 0.3^2) T(0, )
  for (j in 1:2) { log_n0[j] ~ dnorm(log(n0[j]), 1 / 0.3^2); n[1, j] <- round(exp(log_n0[j])) }
  for (t in 1:(years - 1)) {
    z[t] ~ dnorm(0, 1)
    grown[t] ~ dbin(s_young, n[t, 1]); stayed[t] ~ dbin(s_adult, n[t, 2])
    n[t + 1, 2] <- max(grown[t] + stayed[t] + added[t], 0)
    possible[t] ~ dbern(step(grown[t] + stayed[t] + added[t]))
    n[t + 1, 1] ~ dpois(f * exp(sd * z[t]) * mothers[t])
    mothers[t] <- %s
  }
  for (t in 1:years) { for (j in 1:2) { y[t, j] ~ dpois(n[t, j] + 1e-9) } }
  last <- sum(n[years, ])"
# After breeding the mothers are the survivors, without those just released.
code <- sprintf(shared, if (args[1] == "releases") "grown[t] + stayed[t]" else "n[t, 2]")
census <- read("census"); moved <- read(args[1]); years <- unique(census$year); steps <- length(years) - 1
added <- numeric(steps); added[match(moved$year, years)] <- moved$count * if (args[1] == "releases") 1 else -1
n0 <- read("initial")$median; young <- 3 * n0[1]
data <- list(years = steps + 1, y = matrix(census$count, ncol = 2, byrow = TRUE), added = added, n0 = n0, possible = rep(1, steps))
start <- list(log_n0 = log(c(young, n0[2])), n = cbind(c(NA, rep(young, steps)), NA), grown = rep(young - 1, steps), stayed = rep(2, steps))
inits <- lapply(1:2, function(i) c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = i))
model <- jags.model(textConnection(paste("model {", code, "}")), data, inits, 2, quiet = TRUE)
update(model, 10000, progress.bar = "none")
labels <- c(s_young = "rate[s_young]", s_adult = "rate[s_adult]", f = "rate[f]", sd = "environment_sd[year]", last = sprintf("N[%d]", max(years)))
draws <- coda.samples(model, names(labels), 100000, thin = 10, progress.bar = "none")[, names(labels)]
all <- as.matrix(draws)
write.csv(data.frame(parameter = labels, mean = colMeans(all), sd = apply(all, 2, sd), ess = effectiveSize(draws)),
          file.path(args[2], "posterior.csv"), row.names = FALSE)
