# Freeze AIAG's quantities, from lme4's estimates of the variances.
# Run from the project's root, after freeze.R:  Rscript tests/lme4/freeze_gauge.R

source("tests/lme4/fitting.R")

case <- function(data, formula, part, tolerance) {
  fit <- tight_fit(as.formula(formula), read.csv(data), TRUE)
  v <- with(as.data.frame(VarCorr(fit)), setNames(vcov, grp))
  variance <- c(
    gauge = sum(v[names(v) != part]), repeatability = v[["Residual"]],
    reproducibility = sum(v[!names(v) %in% c(part, "Residual")]), part = v[[part]]
  )
  named <- function(values, what) setNames(values, paste0(names(variance), what))
  found <- c(
    named(sqrt(variance), "_sd"),
    total_sd = sqrt(sum(v)),
    named(sqrt(variance / sum(v)), "_share_of_sd"),
    named(variance / sum(v), "_share_of_variance"),
    distinct_categories = max(1, floor(1.41 * sqrt(variance[["part"]] / variance[["gauge"]]))),
    named(6 * sqrt(variance) / tolerance, "_share_of_tolerance")
  )
  data.frame(data, formula, part, tolerance, quantity = names(found), estimate = signif(found, 10))
}

write.csv(rbind(
  case("data/gauge.csv", "impedance ~ (1|part) + (1|operator) + (1|part:operator)", "part", 40),
  case("data/penicillin.csv", "diameter ~ (1|plate) + (1|sample)", "sample", 20),
  case(
    "tests/lme4/inputs/machines_thinned.csv",
    "score ~ (1|Worker) + (1|Machine) + (1|Worker:Machine)", "Worker", 100
  ),
  case("tests/lme4/inputs/sparse_zero_col.csv", "y_no_col ~ x + (1|row) + (1|col)", "row", 9)
), "tests/lme4/gauge.csv", row.names = FALSE)
