# Gaussian lassos of y and of log y, for path_accuracy.py: Rscript path_accuracy.R FILE ROWS TRAINING RATIO
# Prints a line for each: the cross-validated root mean square, then the other rows' predictions.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), as.integer(arguments[2]))
train <- seq_len(as.integer(arguments[3]))

# Nearly collinear columns need the whole path, and a tight threshold.
glmnet.control(fdev = 0, devmax = 1)
for (y in list(values[train, 1], log(values[train, 1]))) {
  fit <- cv.glmnet(values[train, -1], y, foldid = train %% 5 + 1,
                   lambda.min.ratio = as.numeric(arguments[4]), thresh = 1e-9, maxit = 1e7)
  cat(sprintf("%.12g", c(sqrt(min(fit$cvm)), predict(fit, values[-train, -1], s = "lambda.min"))), "\n")
}
