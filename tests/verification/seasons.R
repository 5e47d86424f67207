# JAGS forms of the three designs in seasons.py, with whole animals. Usage: Rscript seasons.R NAME FOLDER ITERATIONS
suppressMessages(library(rjags))
args <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(args[2], paste0(name, ".csv")))
wide <- function(name) matrix(read(name)$count, ncol = 2, byrow = TRUE)
shared <- "
  s[1] ~ dbeta(12, 8); s[2] ~ dbeta(16, 4); f ~ dlnorm(log(0.6), 1 / 0.3^2); sd_f ~ dnorm(0, 1 / 0.3^2) T(0, )
  for (j in 1:2) { log_n0[j] ~ dnorm(log(n0[j]), 1 / 0.3^2); n[1, j] <- round(exp(log_n0[j])) }
  for (t in 1:(years - 1)) {
    for (j in 1:2) { left[t, j] <- max(n[t, j] - removed[t, j], 0); possible[t, j] ~ dbern(step(n[t, j] - removed[t, j])) }
    for (j in 1:2) { lived[t, j] ~ dbin(s[j], wintering[t, j]) }
    z[t] ~ dnorm(0, 1); born[t] ~ dpois(f * exp(sd_f * z[t]) * mothers[t]); n[t + 1, 1] <- born[t]; n[t + 1, 2] <- sum(lived[t, ])
  }
  last <- sum(n[years, ])"
own <- list(before_breeding = "
  p0 ~ dbeta(6, 4); sd_p ~ dnorm(0, 4) T(0, )
  for (t in 1:(years - 1)) { wintering[t, 1:2] <- left[t, ]; mothers[t] <- left[t, 2] }
  for (t in 1:years) {
    e[t] ~ dnorm(0, 1); p[t] <- ilogit(logit(p0) + sd_p * e[t]); sighted[t] ~ dbin(p[t], 30)
    for (j in 1:2) { y[t, j] ~ dbin(p[t], n[t, j]) }
  }", after_breeding = "
  a ~ dnorm(0.5, 1); b ~ dnorm(-1, 1)
  for (t in 1:(years - 1)) { wintering[t, 1:2] <- left[t, ]; mothers[t] <- n[t + 1, 2] }
  for (t in 1:years) { p[t] <- ilogit(a + b * wind[t]); y[t] ~ dpois(p[t] * sum(n[t, ])); adults[t] ~ dbin(p[t], n[t, 2]) }",
  within_the_year = "
  h ~ dlnorm(log(0.08), 1) T(, 1); p0 ~ dbeta(6, 4); sd_p ~ dnorm(0, 4) T(0, ); strength ~ dnorm(0.3, 1 / 0.2^2); seen ~ dbeta(16, 4)
  e[1] ~ dnorm(0, 1); for (t in 2:years) { e[t] ~ dnorm(0.5 * e[t - 1], 1 / 0.75) }
  for (t in 1:years) { p[t] <- ilogit(logit(p0) + sd_p * e[t]); sighted[t] ~ dbin(p[t], 30); y[t] ~ dpois(sum(n[t, ])) }
  for (t in 1:(years - 1)) {
    mothers[t] <- left[t, 2] * pow(max(sum(left[t, ]), 0.5) / 120, -strength)
    for (j in 1:2) { shot[t, j] ~ dbin(h, left[t, j]); bag[t, j] ~ dbin(p[t], shot[t, j]) }
    autumn[t] ~ dbin(seen, sum(left[t, ]) - sum(shot[t, ]))
    wintering[t, 1] <- left[t, 1] - shot[t, 1] + released[t]; wintering[t, 2] <- left[t, 2] - shot[t, 2]
  }")
truth <- matrix(read("truth")$animals, ncol = 2, byrow = TRUE); years <- nrow(truth); steps <- years - 1
data <- list(years = years, n0 = c(50, 110), removed = wide("removals"), possible = matrix(1, steps, 2))
data <- c(data, switch(args[1],
  before_breeding = list(y = wide("census"), sighted = read("sighted")$events),
  after_breeding = list(y = read("census")$count, adults = read("adults")$count, wind = read("covariates")$wind),
  within_the_year = list(y = read("census")$count, sighted = read("sighted")$events, bag = wide("bag"),
                         autumn = read("autumn")$count, released = read("releases")$count)))
# A history that the counts allow: half as many again as the truth, most of them adults that stay.
most <- round(1.5 * apply(truth, 2, max)); grown <- max(data$removed[, 2]) + if (is.null(data$bag)) 0 else max(data$bag[, 2])
start <- list(log_n0 = log(most), born = rep(most[1], steps), lived = cbind(rep(grown, steps), most[2] - grown))
if (!is.null(data$bag)) start$shot <- data$bag
inits <- lapply(1:2, function(i) c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = i))
model <- jags.model(textConnection(paste("model {", shared, own[[args[1]]], "}")), data, inits, 2, quiet = TRUE)
iterations <- as.integer(args[3]); update(model, iterations / 5, progress.bar = "none")
labels <- c("s[1]" = "rate[s_young]", "s[2]" = "rate[s_adult]", f = "rate[f]", sd_f = "environment_sd[spring]",
            last = sprintf("N[%d]", max(read("truth")$year)), p0 = "rate[p]", sd_p = "environment_sd[weather]", a = "rate[a]",
            b = "rate[b]", h = "rate[h]", strength = "density_strength", seen = "survey_detection[autumn]")
labels <- labels[sub("\\[.*", "", names(labels)) %in% variable.names(model)]
draws <- coda.samples(model, unique(sub("\\[.*", "", names(labels))), iterations, thin = 10, progress.bar = "none")[, names(labels)]
all <- as.matrix(draws)
write.csv(data.frame(parameter = labels, mean = colMeans(all), sd = apply(all, 2, sd), ess = effectiveSize(draws)),
          file.path(args[2], "posterior.csv"), row.names = FALSE)
