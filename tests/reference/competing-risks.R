# Writes competing-risks.json. Run it from the root of the project.
library(survival)
d <- read.csv("examples/mgus2.csv")
d <- d[complete.cases(d), ]
d$state <- factor(d$cause)
d$entry <- floor(d$time * (seq_len(nrow(d)) %% 4) / 4)
d$male <- as.numeric(d$sex == "M")
d$any <- d$cause > 0
times <- c(1, 12, 60, 120, 240, 360)
new <- data.frame(age = c(60, 80), male = c(0, 1), mspike = c(2, 1))

curves <- function(fit) summary(fit, times = times)$pstate
cox <- function(k, y) coef(coxph(y ~ age + male + mspike, d, ties = "efron"))
# The product integral of the two Cox models' hazards, by time, then state, for one new row.
cox_states <- function(row) {
  fits <- lapply(1:2, function(k) coxph(Surv(time, cause == k) ~ age + male + mspike, d))
  each <- lapply(fits, survfit, newdata = new[row, ])
  jumps <- sapply(each, function(curve) diff(c(0, curve$cumhaz)))
  surviving <- exp(-cumsum(rowSums(jumps)))
  shares <- jumps / pmax(rowSums(jumps), 1e-300)
  incidence <- apply(-diff(c(1, surviving)) * shares, 2, cumsum)
  t(cbind(surviving, incidence)[findInterval(times, each[[1]]$time), ])
}
# One time at a time: rttright gives each row's weight for censoring up to then.
brier <- function(k, t) {
  w <- rttright(Surv(time, any) ~ 1, d, times = t + 0.5)
  predicted <- plogis((d$age - 70) / 20 + t / 200 - 1)
  sum(w * ((d$time <= t & d$cause == k) - predicted)^2) / sum(w)
}
uno <- function(...) concordance(Surv(time, any) ~ hgb, d, timewt = "n/G2", ...)$concordance

values <- list(
  times = times,
  aalen_johansen = t(curves(survfit(Surv(time, state) ~ 1, d))),
  cuminc = t(cmprsk::timepoints(cmprsk::cuminc(d$time, d$cause), times)$est),
  delayed = t(curves(survfit(Surv(entry, time, state) ~ 1, d, id = seq_len(nrow(d))))),
  cox = sapply(1:2, function(k) cox(k, Surv(d$time, d$cause == k))),
  cox_delayed = sapply(1:2, function(k) cox(k, Surv(d$entry, d$time, d$cause == k))),
  cox_curves = sapply(1:2, cox_states),
  brier = sapply(1:2, function(k) sapply(times, brier, k = k)),
  uno = c(uno(), uno(ymax = 119.5))
)
line <- function(name) sprintf('  "%s": [%s]', name, toString(sprintf("%.12g", values[[name]])))
writeLines(
  c("{", paste(sapply(names(values), line), collapse = ",\n"), "}"),
  "tests/reference/competing-risks.json"
)
