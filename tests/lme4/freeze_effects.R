# Freeze adjusted means and average effects: lmerTest's contrasts, on weights from model.matrix.
# Run from the project's root, after freeze.R:  Rscript tests/lme4/freeze_effects.R

source("tests/lme4/fitting.R")
library(splines)
wide <- read.csv("tests/lme4/inputs/wide.csv", stringsAsFactors = TRUE)

# `ours` is the fixed part as crossedlib spells it, and `theirs` as R does.
case <- function(ours, column, by = NA, theirs = ours) {
  fit <- tight_fit(as.formula(paste("y ~", theirs, "+ (1|row) + (1|col)")), wide, TRUE)
  fixed <- delete.response(terms(lm(as.formula(paste("y ~", theirs)), wide)))
  mean_line <- function(records, value) {
    records[[column]][] <- value
    colMeans(model.matrix(fixed, records))
  }
  means <- function(records) t(sapply(levels(wide[[column]]), mean_line, records = records))
  changes <- function(records) {
    x <- records[[column]]
    if (is.factor(x)) return(sweep(means(records)[-1, ], 2, means(records)[1, ]))
    rbind(slope = mean_line(records, x + 1e-6) - mean_line(records, x - 1e-6)) / 2e-6
  }
  lines <- function(L) {
    found <- contest(fit, L, joint = FALSE, confint = TRUE, level = 0.9)
    names(found) <- c("estimate", "se", "df", "t", "lower", "upper", "p")
    as.list(found)
  }

  each <- lapply(if (is.na(by)) list(wide) else split(wide, wide[[by]]), changes)
  hypothesis <- if (is.na(by)) each else lapply(each[-1], function(L) L - each[[1]])
  test <- contest(fit, do.call(rbind, hypothesis))
  answer <- list(
    fixed = ours, column = column, by = by, effects = lines(do.call(rbind, each)),
    test = list(F = test$`F value`, num_df = test$NumDF, den_df = test$DenDF, p = test$`Pr(>F)`)
  )
  if (is.factor(wide[[column]])) answer$means <- lines(means(wide))
  if (ours == "kind + region + x") { # here they are also emmeans's, with proportional weights
    usual <- emmeans::emmeans(fit, column, weights = "proportional", lmer.df = "satterthwaite")
    stopifnot(all.equal(summary(usual)$emmean, answer$means$estimate))
  }
  answer
}

spline <- "kind * cr(dose, df=3, constraints='center')"
natural <- "kind * ns(dose, knots = quantile(unique(dose), 1:2 / 3))" # the same knots
jsonlite::write_json(list(
  case("kind + region + x", "kind"),
  case("kind * region + x", "region"),
  case("kind / region", "kind", "region"),
  case("kind * region + kind * x", "kind", "region"),
  case("kind * dose", "kind"),
  case("kind * scale(dose)", "dose", "kind"),
  case("x * a", "x"),
  case("log(dose) + kind", "dose"),
  case("kind * poly(x, 3)", "x", "kind"),
  case(spline, "dose", theirs = natural),
  case(spline, "kind", theirs = natural)
), "tests/lme4/effects.json", auto_unbox = TRUE, digits = I(10), pretty = TRUE, na = "null")
