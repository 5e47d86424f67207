# Fits ipm.jags to the simulated tables beside it, and writes ipm_jags.csv: Rscript ipm.R
library(rjags)
read <- function(name) read.csv(name, comment.char = "#")
count <- read("ipm_counts.csv")$count
broods <- read("ipm_broods.csv")
rings <- read("ipm_rings.csv")
years <- length(count)
m <- array(0, c(2, years - 1, years))
m[1, , ] <- as.matrix(rings[rings$class == "nestling", -(1:2)])
m[2, , ] <- as.matrix(rings[rings$class == "adult", -(1:2)])
data <- list(
  T = years, count = count, broods = broods$trials, young = broods$events, m = m, released = apply(m, 1:2, sum)
)
start <- function(chain) list(
  mean.sj = 0.3, mean.sa = 0.5, mean.f = 3, p = 0.5, sd = rep(0.2, 3), x = rep(log(count[1] / 2), 2),
  n = cbind(NA, rbind(round(count[-1] / 2), round(count[-years] / 2))),
  .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain
)
model <- jags.model("ipm.jags", data, lapply(1:2, start), n.chains = 2, quiet = TRUE)
update(model, 2000, progress.bar = "none")
rows <- c(
  mean.sj = "rate[sj]", mean.sa = "rate[sa]", mean.f = "rate[f]", p = "rate[p]", "sd[1]" = "environment_sd[sj]",
  "sd[2]" = "environment_sd[sa]", "sd[3]" = "environment_sd[f]", "r[1]" = "correlation[sj,sa]",
  "r[2]" = "correlation[sj,f]", "N[15]" = "N[2024]"
)
draws <- coda.samples(model, names(rows), 60000, progress.bar = "none")[, names(rows)]
found <- round(summary(draws)$statistics, 4)
write.csv(
  data.frame(parameter = rows, mean = found[, "Mean"], sd = found[, "SD"], ess = round(effectiveSize(draws))),
  "ipm_jags.csv", row.names = FALSE
)
