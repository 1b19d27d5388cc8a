# Times glmnet's Cox path on data written by path_speed.py: Rscript path_speed.R FILE ROWS COLUMNS RATIO
# Prints the version, the CPU seconds, the lambdas fitted and the most columns selected.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
values <- matrix(readBin(arguments[1], "double", rows * (as.integer(arguments[3]) + 1)), rows)
X <- values[, -1]
y <- cbind(time = rank(values[, 1]), status = 1)

# The first call loads code, which is no part of the fit.
invisible(glmnet(X[1:20, 1:5], y[1:20, ], family = "cox"))
used <- system.time(fit <- glmnet(X, y, family = "cox", lambda.min.ratio = as.numeric(arguments[4])))
cat(as.character(packageVersion("glmnet")), used[["user.self"]] + used[["sys.self"]], length(fit$lambda), max(fit$df))
