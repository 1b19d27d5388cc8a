# Writes schools.json. Run it from the repository's root.
suppressMessages(library(survey))
summarised <- function(design) {
  fit <- svyolr(factor(api00 %/% 100) ~ I(meals / 10) + I(ell / 10), design,
                control = list(reltol = 1e-14))
  share <- svyby(~I(1 * (api00 > 700)), ~stype, design, svymean)
  list(estimate = unname(fit$coefficients), se = unname(sqrt(diag(vcov(fit)))[1:2]),
       df = degf(design), share = unname(coef(share)), share_se = unname(SE(share)))
}
stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc,
                        data = read.csv("docs/apistrat.csv"))
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = read.csv("docs/apiclus1.csv"))
jsonlite::write_json(list(apistrat = summarised(stratified), apiclus1 = summarised(clustered)),
                     "tests/reference/studies/schools.json", digits = 10, auto_unbox = TRUE)
