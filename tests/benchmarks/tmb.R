# Usage: Rscript tmb.R CASE_FOLDER SCRATCH_FOLDER. Needs Debian's r-cran-tmb. Writes summary.csv in the scratch folder.
suppressMessages(library(TMB))
args <- commandArgs(TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
read <- function(name) read.csv(file.path(args[1], paste0(name, ".csv")))
census <- read("census"); survival <- read("survival"); fecundity <- read("fecundity")
k <- length(unique(census$class)); y <- matrix(census$count, ncol = k, byrow = TRUE)
n0 <- as.numeric(strsplit(gsub("[^0-9,]", "", grep("^median", readLines(file.path(args[1], "model.toml")), value = TRUE)), ",")[[1]])
data <- list(y = y, n0 = n0, at_risk = matrix(survival$at_risk, 2), survived = matrix(survival$survived, 2),
             mothers = fecundity$mothers, offspring = fecundity$offspring)
start <- list(m = c(0.5, 1.5, -1.5), log_sigma = log(c(0.3, 0.3)), logit_p = c(0, 0), log_error = log(0.15),
              z = matrix(0, nrow(y) - 1, 2), x = matrix(log(n0), nrow(y), k, byrow = TRUE))
file.copy(file.path(here, "leslie.cpp"), args[2]); setwd(args[2])
cpu <- function(work) sum(system.time(work)[c(1, 2, 4, 5)])
compiling <- cpu(compile("leslie.cpp")); dyn.load(dynlib("leslie"))
fitting <- cpu({
  model <- MakeADFun(data, start, random = c("z", "x"), DLL = "leslie", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr); found <- sdreport(model)
})
stopifnot(best$convergence == 0, found$pdHess)
# The normal approximation, carried to each parameter's own scale.
nodes <- qnorm(ppoints(10000)); correlation <- function(x) 2 * plogis(x) - 1
scales <- list("rate[s_young]" = plogis, "rate[s_adult]" = plogis, "rate[f]" = exp, "environment_sd[winter]" = exp,
               "environment_sd[spring]" = exp, "autocorrelation[winter]" = correlation,
               "autocorrelation[spring]" = correlation, observation_sd = exp)
values <- mapply(function(scale, mode, sd) scale(mode + sd * nodes), scales, best$par, sqrt(diag(found$cov.fixed)))
write.csv(data.frame(parameter = names(scales), mean = colMeans(values), sd = apply(values, 2, sd)), "summary.csv", row.names = FALSE)
cat(sprintf("compiling=%.1f fitting=%.2f\n", compiling, fitting))
