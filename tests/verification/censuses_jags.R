# The whole-animal posterior of a regulated census, in JAGS. censuses_jags.py writes the inputs and runs it.
# Usage: Rscript censuses_jags.R FOLDER ITERATIONS OUTPUT. Runs two chains, one after the other.
suppressMessages(library(rjags))
args <- commandArgs(TRUE)
census <- read.csv(file.path(args[1], "census.csv"))
given <- as.list(read.csv(file.path(args[1], "constants.csv")))
iterations <- as.integer(args[2])

# There are k young classes and adults. JAGS moves one variable at a time, so the variables are chosen to be nearly
# independent: the animals that the census counts, and how many of each cohort die at each age or grow up. They are flat
# and continuous, and rounded to whole animals. `zero ~ dpois(-x)` then adds x to the log density.
code <- "model {
  # These three leave the posterior alone. Each lets the sampler move along one of its ridges.
  stretch ~ dnorm(0, 1 / 0.3^2)  # the environment's sd, with the noise in proportion
  shift ~ dnorm(0, 1 / 0.3^2)    # the typical rates, against the mean of the noise
  trade ~ dnorm(0, 1 / 0.3^2)    # adult survival, against recruitment

  s_young ~ dbeta(young_alpha, young_beta)
  arcsinh_strength ~ dunif(arcsinh(strength_lower / strength_scale), arcsinh(strength_upper / strength_scale))
  strength <- strength_scale * sinh(arcsinh_strength)
  half_rho ~ dbeta(3, 3); rho <- 2 * half_rho - 1
  error ~ dnorm(0, 1 / 0.3^2) T(0, )
  level ~ dnorm(0, 1)
  survival ~ dunif(-20, 20); recruitment ~ dunif(-20, 20); log_spread ~ dunif(-20, 20)
  recruits <- exp(-adult_mean * trade)
  for (j in 1:k) { kept[j + 1] <- kept[j] + recruits * (1 - adult_mean) / s_young^j }
  kept[1] <- 1
  logit_adult <- survival + trade + exp(stretch) * shift
  log_f <- recruitment + log(recruits) - k * log(s_young) + exp(stretch) * shift +
    strength * log(usual_count * ifelse(totals, 1, kept[k + 1]) / reference)
  s_adult <- ilogit(logit_adult); f <- exp(log_f); sd <- exp(log_spread + stretch)
  zero_prior ~ dpois(1000 - adult_alpha * log(s_adult) - adult_beta * log(1 - s_adult) -
    logdensity.norm(log_f, f_mu, 1 / f_sigma^2) - logdensity.norm(sd, 0, 1 / 0.5^2) - log(sd))

  noise[1] ~ dnorm(shift, exp(-2 * log_spread))
  for (t in 2:(years - 1)) {
    noise[t] ~ dnorm(shift + rho * (noise[t - 1] - shift), exp(-2 * log_spread) / (1 - rho^2))
  }

  # Cohort c is born in the step from year c - k and grows up in the step from year c. The first k are already alive.
  # With `many` animals the fates are in units that follow the rates, which would otherwise be held by them.
  for (j in 1:(k + 1)) {
    unit[j] <- (recruits * ifelse(j > k, 1, (1 - s_young) / s_young^(k + 1 - j)))^many
    log_jacobian[j] <- (years - 1 + min(j, k)) * log(unit[j])
  }
  zero_jacobian ~ dpois(10000 - sum(log_jacobian))
  for (c in 1:(years - 1 + k)) {
    for (j in youngest[c]:(k + 1)) { fate[c, j] ~ dunif(0, 100000) }
    alive[c, k + 1] <- trunc(fate[c, k + 1] * unit[k + 1])
    for (j in youngest[c]:k) {
      alive[c, j] <- alive[c, j + 1] + trunc(fate[c, j] * unit[j])
      zero_young[c, j] ~ dpois(-logdensity.bin(alive[c, j + 1], s_young, alive[c, j]))
    }
  }
  for (t in 1:years) {
    unrounded[t] ~ dunif(0.5, 100000); counted[t] <- round(unrounded[t])
    younger[t, 1] <- 0
    for (j in 1:k) { younger[t, j + 1] <- younger[t, j] + alive[t + k - j, j] }
    adults[t] <- counted[t] - totals * younger[t, k + 1]
    N[t] <- adults[t] + younger[t, k + 1]
  }
  for (t in seen) {
    one_count[t] ~ dbern(phi(log((y[t] + 0.5) / counted[t]) / error) - phi(log((y[t] - 0.5) / counted[t]) / error))
  }
  for (t in 1:(years - 1)) {
    z[t] <- exp(stretch) * (noise[t] - shift)
    mothers[t] <- max(adults[t], 0)  # a negative number is refused where it arises
    zero_adults[t] ~ dpois(-logdensity.bin(adults[t + 1] - alive[t, k + 1], ilogit(logit_adult + z[t]), mothers[t]))
    zero_births[t] ~ dpois(-logdensity.pois(alive[t + k, 1],
      mothers[t] * exp(log_f + z[t] - strength * log(N[t] / reference))))
  }

  # The first year: a class never counted alone has its share of the stable structure, smoothed as the package does.
  entering[1] <- 1
  for (j in 1:(k + 1)) {
    share[j] <- (entering[j] + 1e-6) / (log(1 + exp(50 * (growth - (j > k) * s_adult))) / 50 + 0.01)
    entering[j + 1] <- s_young * share[j]
    centre[j] <- ifelse(alone[j], log(y[1]),
      log(y[1] * share[j] / ifelse(totals, sum(share), share[k + 1]) + 0.5) + totals * level)
    one_first[j] ~ dbern((first[j] >= 0) * (phi((log(max(first[j], 0) + 0.5) - centre[j]) / first_sd[j]) -
      phi((log(max(first[j] - 0.5, 1e-300)) - centre[j]) / first_sd[j])))
  }
  for (j in 1:k) { first[j] <- alive[k + 1 - j, j] }
  first[k + 1] <- adults[1]
}"

# Years without a count are filled in only to give the chains a start.
census <- na.omit(census[c("year", "count")]); seen <- census$year - census$year[1] + 1; years <- max(seen)
y <- round(approx(seen, census$count, seq_len(years))$y); k <- given$k; cohorts <- years - 1 + k
stopifnot(y > 0)
youngest <- pmax(k + 1 - seq_len(cohorts), 1)
alone <- c(rep(0, k), k == 0 || !given$totals)
adult_mean <- given$adult_alpha / (given$adult_alpha + given$adult_beta)
data <- c(given, list(
  seen = seen,
  y = y, years = years, youngest = youngest, alone = alone, first_sd = ifelse(alone, 1, 0.5), adult_mean = adult_mean,
  growth = min(max((y[years] / y[1])^(1 / (years - 1)), 0.7), 1.5), many = as.numeric(median(y) > 100),
  usual_count = exp(weighted.mean(log(y), y)), zero_prior = 0, zero_jacobian = 0, zero_adults = rep(0, years - 1),
  zero_births = rep(0, years - 1), one_count = ifelse(seq_len(years) %in% seen, 1, NA),
  one_first = rep(1, k + 1)
))
if (k > 0) data$zero_young <- ifelse(outer(youngest, 1:k, "<="), 0, NA)

# A possible history to start from: the counts are right, and no young animal dies.
fate <- ifelse(outer(youngest, 1:(k + 1), "<="), 0.5, NA)
if (alone[k + 1]) {
  fate[1:(years - 1), k + 1] <- pmax(y[-1] - floor(adult_mean * y[-years]), 0) + 0.5
} else {
  fate[k + 1:(years - 1), k + 1] <- pmax(diff(y), 0) + 0.5
}
start <- function(chain) list(
  fate = fate, unrounded = y, s_young = 0.8, survival = qlogis(adult_mean), recruitment = log(1 - adult_mean),
  stretch = 0, shift = 0, trade = 0, log_spread = c(-2, -0.5)[chain], arcsinh_strength = c(0, 3)[chain],
  error = c(0.05, 0.3)[chain], .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain
)

shown <- c(1, (years + 1) %/% 2, years)
labels <- c(
  if (k > 0) c(s_young = "rate[s_young]"), s_adult = "rate[s_adult]", f = "rate[f]", sd = "environment_sd[year]",
  rho = "autocorrelation[year]", strength = "density_strength", error = "observation_sd",
  setNames(sprintf("N[%d]", census$year[1] + shown - 1), sprintf("N[%d]", shown))
)
model <- jags.model(textConnection(code), data, lapply(1:2, start), 2, n.adapt = min(iterations, 1000), quiet = TRUE)
update(model, iterations %/% 20, progress.bar = "none")
draws <- coda.samples(model, names(labels), iterations, thin = max(1, iterations %/% 10000), progress.bar = "none")
draws <- draws[, names(labels)]; all <- as.matrix(draws)
table <- data.frame(
  parameter = labels, mean = signif(colMeans(all), 5), sd = signif(apply(all, 2, sd), 4),
  ess = round(effectiveSize(draws)),
  r_hat = round(gelman.diag(draws, autoburnin = FALSE, multivariate = FALSE)$psrf[, 1], 3)
)
write.csv(table, args[3], row.names = FALSE, quote = FALSE)
