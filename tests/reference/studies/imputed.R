# Writes imputed.csv and imputed.json. Run it from the repository's root.
suppressMessages({library(mice); library(MASS)})
rows <- with(boys, data.frame(age, bmi, hc, region = reg, stage = phb))[seq(1, 748, 3), ]
rows <- rows[rows$age > 8, ]
imputed <- mice(rows, m = 6, seed = 1, printFlag = FALSE)
long <- complete(imputed, "long")[-2]
long$stage <- as.integer(long$stage)
write.csv(long, "tests/reference/studies/imputed.csv", row.names = FALSE, quote = FALSE)

fits <- function(formula) {
  as.mira(lapply(split(long, long$.imp), function(one) {
    glm(formula, binomial, one, control = list(epsilon = 1e-14))
  }))
}
whole <- fits(stage > 2 ~ age + I(age^2) + hc + region)
tested <- function(formula) unname(D1(whole, fits(formula), dfcom = 1e12)$result[1, 1:4])
graded <- as.mira(lapply(split(long, long$.imp), function(one) {
  polr(factor(stage) ~ age + hc, one, Hess = TRUE, control = list(reltol = 1e-15))
}))
pooled <- summary(pool(graded, dfcom = Inf))[1:2, ]
jsonlite::write_json(list(
  estimate = pooled$estimate, se = pooled$std.error, df = pooled$df,
  region = tested(stage > 2 ~ age + I(age^2) + hc),
  hc = tested(stage > 2 ~ age + I(age^2) + region),
  TOTAL = tested(stage > 2 ~ 1)
), "tests/reference/studies/imputed.json", digits = 10)
