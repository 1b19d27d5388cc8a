# Times one R peer on data written by peers.py: Rscript peers.R PEER FILE ROWS COLUMNS REPEATS
# Prints the version, the median seconds, beta and its standard errors, a line each.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
rows <- as.integer(arguments[3])
columns <- as.integer(arguments[4])
values <- matrix(readBin(arguments[2], "double", rows * (columns + 1)), rows)
X <- values[, -1, drop = FALSE]
y <- values[, 1]

if (peer == "orm") {
  # A profile (R_PROFILE_USER) may supply orm.fit and options(rms.version = ...) instead of rms.
  if (!exists("orm.fit")) suppressMessages(library(rms))
  version <- getOption("rms.version", as.character(packageVersion("rms")))
  if (package_version(version) < "7") stop("rms ", version, " is far slower than current rms")
  fit <- function() {
    model <- orm.fit(X, y, compstats = FALSE)
    list(tail(model$coefficients, columns), sqrt(diag(infoMxop(model$info.matrix, i = "x"))))
  }
} else if (peer == "clm mixed") {
  version <- as.character(packageVersion("ordinal"))
  groups <- factor(X[, columns])
  X <- X[, -columns]
  fit <- function() {
    model <- ordinal::clmm(ordered(y) ~ X + (1 | groups), nAGQ = 11)
    list(model$beta, sqrt(diag(vcov(model)))[names(model$beta)])
  }
} else {
  version <- as.character(packageVersion("ordinal"))
  fit <- function() {
    model <- switch(peer,
      "clm" = ordinal::clm(ordered(y) ~ X),
      "clm scale" = ordinal::clm(ordered(y) ~ X, scale = ~ X[, 1:2]),
      "clm nominal" = ordinal::clm(ordered(y) ~ X[, 1:(columns - 2)], nominal = ~ X[, columns - 1:0])
    )
    list(model$beta, sqrt(diag(vcov(model)))[length(model$alpha) + seq_along(model$beta)])
  }
}

seconds <- numeric()
while (length(seconds) < as.integer(arguments[5]) && sum(seconds) < 15) {
  seconds <- c(seconds, system.time(result <- fit())[["elapsed"]])
}
cat(version, median(seconds), sep = "\n")
for (part in result) cat(sprintf("%.12g", part), "\n")
