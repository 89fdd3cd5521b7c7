"""`Fit`: the results, under the user's own names and labels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from crossedlib._design._covariates import Covariates
from crossedlib._design._design import ONE_THREAD, Design
from crossedlib._design._frame import as_frame
from crossedlib._design._labels import locate
from crossedlib._errors import CrossedError, listing, warn
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._table import CELL
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._mse._methods import DEFAULT_METHOD, Uncertainty, check_confidence
from crossedlib._results import (
    _diagnostics,
    _fixed_effects,
    _gauge,
    _pivots,
    _ranks,
    _spread,
    _state,
    _summary,
    _tails,
    _variances,
)
from crossedlib._results._effects import Effects, with_warning
from crossedlib._results._joint_errors import MAX_LEVELS, joint_mse
from crossedlib._results._method import Method, check_choice
from crossedlib._results._predictions import check_predictions
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._combined import Robust


class Fit:
    """A fitted model, as `crossedlib.fit` returns it. Print it for a summary.

    Attributes
    ----------
    formula, reml
        As they were given.
    factors
        The two factors' names, in the formula's order.
    n_obs, loglik
        The number of records used, and the (restricted) log-likelihood as lme4 defines it.
    complete
        Whether every cell has the same number of records, as the paper's theorems assume.
    singular, converged
        Whether a variance is exactly zero, and whether the maximum was found.
    engine
        "exact" or "iterative": the one that ran.
    is_robust
        Whether it came from `robust`, so that its errors are read from the residuals.

    Notes
    -----
    `method` chooses the mean squared error: "averaged", "kr", "lsw", "kh", "pr", "naive" or
    "conditional". The first two take a t quantile; the others take a normal one, and give an
    infinite `df`. Each result's `attrs` have its method, its level, and whether it is robust.
    """

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self._design, self._estimate = design, estimate
        self.formula, self.factors = design.formula.text, design.formula.factors
        self.reml, self.converged = estimate.point.reml, bool(estimate.converged)
        self.n_obs, self.complete = design.table.n, design.table.complete
        self.loglik = float(-estimate.point.deviance / 2 - self.reml * design.basis.log_det_R)
        self.singular = bool(np.any(estimate.rho == 0))
        self.engine = estimate.point.engine_name
        self.is_robust = False
        self._warned = self._warned_of_tails = False

    def __getstate__(self) -> dict[str, Any]:
        return _state.save(self._design, self._estimate, self._attributes)

    @property
    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        design, estimate, public = _state.load(state)
        Fit.__init__(self, design, estimate)
        vars(self).update(public)

    def __repr__(self) -> str:
        return self._summarised().as_text()

    def _repr_html_(self) -> str:
        return self._summarised().as_html()

    def _summarised(self) -> _summary.Summary:
        self._warn_if_unsuited()
        heading = _summary.heading(self._design, self._estimate, self.loglik)
        tables = self._variance_components, self._fixed_effects
        return _summary.Summary(
            heading, *tables, _diagnostics.lines(self._failures), self.is_robust
        )

    def robust(self) -> "Fit":
        """The same estimates, with errors that are read from the residuals. Nothing is refitted.

        Its intervals allow for levels that are noisier than others, for levels that err together,
        and for heavy tails. Those of fixed effects allow too for effects that vary from level to
        level, and for groups of levels that differ in spread. An EBLUP is still shrunk by its
        factor's one variance. `variance_components` and the method "lsw" stay model-based.
        """
        if self.is_robust:
            return self
        safe = Fit(self._design, self._estimate)
        vars(safe).update(self._attributes, is_robust=True, _plain=self)
        return safe

    @cached_property
    def _plain(self) -> "Fit":
        """The model-based fit behind a robust one."""
        return Fit(self._design, self._estimate)

    @cached_property
    def _robust(self) -> Robust | None:
        return Robust(Residuals(self._design, self._estimate)) if self.is_robust else None

    def residual_spread(self, factor: str, confidence: float = 0.95) -> pd.DataFrame:
        """Each level's own error SD: sd, lower, upper, its ratio to the median level's, and n.

        `factor` is one of the two factors, or a category among the fixed effects. With interaction
        in the model, the SD is that of repeats within a cell. A level that has too few records to
        show an SD has NaN.
        """
        check_confidence(confidence)
        table = _spread.residual_spread(Residuals(self._design, self._estimate), factor, confidence)
        if table["sd"].isna().all():
            warn(
                f"No level of {factor!r} can show its own SD. They have too few records, or come "
                "in pairs that share each cell, in a model with interaction."
            )
        return _marked(table, confidence=confidence, robust=True)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Whether the model suits the data. By check: statistic, p, passed, advice.

        A check fails if a departure is both significant and large enough to spoil an interval.
        Failed checks raise one `CrossedWarning`, with the first standard error or interval.
        """
        return _diagnostics.as_table(self._findings)

    @cached_property
    def _findings(self) -> dict[str, _diagnostics.Finding]:
        if self.is_robust:
            return _diagnostics.allowed_for(self._plain._findings)
        return _diagnostics.diagnose(self._design, self._estimate)

    @property
    def _failures(self) -> dict[str, _diagnostics.Finding]:
        return _diagnostics.failures(self._findings, robust=self.is_robust)

    def _warn_if_unsuited(self) -> None:
        """Warn of the failed checks, once. Whatever gives a measure of error calls this first."""
        with ONE_THREAD:
            if not self._warned and (failed := self._failures):
                _diagnostics.warn_of(failed)
            self._warned = True

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """By term: estimate, se, Satterthwaite's df, t, p, and the 95% limits lower and upper."""
        self._warn_if_unsuited()
        return _marked(self._fixed_effects.copy(), robust=self.is_robust)

    @property
    def variance_components(self) -> pd.DataFrame:
        """By term: variance, sd, share, and the variance's se (normal theory) and se_robust."""
        self._warn_if_unsuited()
        return _marked(self._variance_components.copy(), robust=False)

    @cached_property
    def _fixed_effects(self) -> pd.DataFrame:
        names = _fixed_effects.names(self._design)
        tests = self._t_tests(np.eye(len(names)), list(names), 0.95)
        return pd.DataFrame(tests, names, _fixed_effects.COLUMNS)

    @cached_property
    def _variance_components(self) -> pd.DataFrame:
        return _variances.variance_components(Residuals(self._design, self._estimate))

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates in `fixed_effects`, terms by terms."""
        self._warn_if_unsuited()
        matrix = _fixed_effects.covariance(self._design, self._estimate, self._robust)
        return _marked(matrix, robust=self.is_robust)

    def fixed_contrast(
        self, weights: Mapping[str, float] | pd.Series, confidence: float = 0.95
    ) -> pd.Series:
        """A weighted sum of the fixed effects: estimate, se, df, t, p, lower, upper.

        `weights` maps terms, as `fixed_effects` names them, to numbers. It may name a dropped term
        too. A sum that the data cannot estimate gets a warning.
        """
        names = pd.Index(self._design.fixed.terms)
        missing = f"The fixed effects are {listing(names, 12) or 'none'}: there is no"
        places, values = _read_weights(weights, names, missing)
        self._warn_if_unsuited()
        line = _fixed_effects.estimable(self._design, np.bincount(places, values, len(names)))
        (test,) = self._t_tests(line[:, None], ["this contrast"], confidence)
        result = pd.Series(test, _fixed_effects.COLUMNS.copy(), name="contrast")
        return _marked(result, confidence=confidence, robust=self.is_robust)

    def _t_tests(self, weights: np.ndarray, labels: list[str], confidence: float) -> np.ndarray:
        x = self._design.basis.to_basis @ weights
        return _fixed_effects.t_tests(
            self._design, self._estimate, self._robust, x, labels, confidence
        )

    def anova(self) -> pd.DataFrame:
        """By term of the formula's fixed part: F, num_df, den_df, p.

        The tests are lmerTest's of type II, with Satterthwaite's denominator: each term is
        adjusted for all the others, except for its own interactions with categories.
        """
        self._warn_if_unsuited()
        tests = _fixed_effects.anova(self._design, self._estimate, self._robust)
        return _marked(tests, robust=self.is_robust)

    def adjusted_means(
        self, column: str, data: pd.DataFrame, confidence: float = 0.95
    ) -> pd.DataFrame:
        """By category: estimate, se, df, lower, upper, and the plain observed_mean of its records.

        An adjusted mean is the mean of the fixed part of the prediction, had every record been in
        that category. `data` is the table that was fitted. A number with two values is a category,
        and so is a yes-or-no term such as "I(home == away)". A mean that the data cannot estimate
        is NaN, with a warning.
        """
        effects = self._effects_of(Covariates(self._design, data), confidence)
        name = effects.covariates.find(column)
        return with_warning(effects.means([name]), effects.covariates, name)

    def average_effect(
        self, column: str, data: pd.DataFrame, by: str | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """The mean change in the fixed part of the prediction, in the columns of `fixed_effects`.

        A number has one line, its mean slope over the records. A category has a line for each of
        its values against the first, which is `attrs["baseline"]`. With `by`, there are such lines
        for the records in each category of `by`. The rest is as in `adjusted_means`.

        `attrs["test"]` has F, num_df, den_df and p, for the hypothesis that all the lines are zero
        or, with `by`, that they are the same in every category.
        """
        effects = self._effects_of(Covariates(self._design, data), confidence)
        name = effects.covariates.find(column)
        table = effects.average(name, None if by is None else effects.covariates.find(by))
        return with_warning(table, effects.covariates, name)

    def _effects_of(self, covariates: Covariates, confidence: float) -> Effects:
        check_confidence(confidence)
        self._warn_if_unsuited()
        return Effects(covariates, self._estimate, self._robust, confidence)

    def variance_intervals(self, confidence: float = 0.95) -> pd.DataFrame:
        """By term: variance, lower, upper, and its share of the total, share_lower, share_upper.

        The limits are from generalised pivots. Unless the fit is robust, they assume normal effects
        and errors, and heavy tails draw a warning.
        """
        check_confidence(confidence)
        self._warn_if_unsuited()
        table = _pivots.variance_intervals(
            self._design, self._estimate, self._variance_draws, confidence
        )
        return self._with_tails(_marked(table, confidence=confidence))

    def reliability(
        self, factor: str, levels: float = 1, repeats: float = 1, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Agreement and consistency, each with estimate, lower, upper.

        They are for the mean of one level of `factor` over `levels` levels of the other factor,
        with `repeats` records in each cell: the share of that mean's variance that is the level's
        own. Agreement counts the other factor's effects as error; consistency does not, as when
        every subject has the same raters. The limits are those of `variance_intervals`.
        """
        check_confidence(confidence)
        self._warn_if_unsuited()
        design, size = self._design, (levels, repeats)
        table = _pivots.reliability(
            design, self._estimate, self._variance_draws, factor, size, confidence
        )
        return self._with_tails(
            _marked(table, levels=levels, repeats=repeats, confidence=confidence)
        )

    def gauge(
        self, part: str, tolerance: float | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """A gauge study by AIAG's definitions. By quantity: estimate, lower, upper.

        `part` is the factor that was measured, and the other is the operators. For each source
        (gauge, repeatability, reproducibility and part) there are `gauge_sd`, `gauge_share_of_sd`,
        `gauge_share_of_variance` and so on, and then `total_sd` and `distinct_categories`. A
        `tolerance`, as a width, adds `gauge_share_of_tolerance` and its like, which are for six
        SDs. The limits are those of `variance_intervals`.
        """
        check_confidence(confidence)
        _gauge.check(self._design, part, tolerance)
        self._warn_if_unsuited()
        table = _gauge.gauge(
            self._design, self._estimate, self._variance_draws, part, tolerance, confidence
        )
        return self._with_tails(_marked(table, tolerance=tolerance, confidence=confidence))

    @cached_property
    def _variance_draws(self) -> np.ndarray:
        kurtosis = self._plain._tails.kurtosis if self.is_robust else 0.0
        return _pivots.draw_variances(self._estimate, kurtosis)

    @cached_property
    def _tails(self) -> _tails.Tails:
        return _tails.measure(Residuals(self._design, self._estimate))

    def _with_tails(self, table: pd.DataFrame) -> pd.DataFrame:
        """Limits for the variances, marked. Where they assume normal tails wrongly, warn once."""
        heavy = (self._plain if self.is_robust else self)._tails.heavy
        with ONE_THREAD:
            if heavy and not (self.is_robust or self._warned_of_tails):
                found = _diagnostics.Finding(np.nan, np.nan, _tails.fault(heavy), _tails.REMEDY)
                _diagnostics.warn_of({"tails": found})
            self._warned_of_tails = True
        return _marked(table, robust=self.is_robust, heavy_tails=list(heavy))

    @property
    def residuals(self) -> pd.Series:
        """The response less the fixed and random effects, on the index of the records used."""
        values = Residuals(self._design, self._estimate).values
        return pd.Series(values, self._design.index.copy(), name="residual")

    @property
    def fitted(self) -> pd.Series:
        """The fixed plus the random effects, on the index of the records used."""
        return (-self.residuals + self._design.y).rename("fitted")

    @property
    def cell_counts(self) -> pd.Series:
        """The number of records in each observed cell."""
        cells, labels = self._design.levels(None)
        return pd.Series(self._design.table.count[cells], labels, name="n")

    def random_effects(
        self, term: str, method: str = DEFAULT_METHOD, confidence: float = 0.95
    ) -> pd.DataFrame:
        """By level of a factor, or by observed cell for "a:b": eblup, mse, df, lower, upper, n."""
        self._design.term(term)
        return self._effects(term, method, confidence)

    def cell_effects(self, method: str = DEFAULT_METHOD, confidence: float = 0.95) -> pd.DataFrame:
        """The sum of the random effects in each observed cell, in the same columns."""
        return self._effects(None, method, confidence)

    def covariance(self, term: str, method: str = DEFAULT_METHOD) -> pd.DataFrame:
        """The joint mean squared error matrix of a term's EBLUPs, labels by labels."""
        targets, labels = self._targets(term, method)
        if len(labels) > MAX_LEVELS:
            raise CrossedError(
                f"The matrix for the {len(labels):,} levels of {term!r} alone would take "
                f"{8e-9 * len(labels) ** 2:.2g} GB. Use contrast for the comparisons you need."
            )
        matrix = joint_mse(chosen := self._method(method), targets)
        return _marked(pd.DataFrame((matrix + matrix.T) / 2, labels, labels), **chosen.attrs)

    def contrast(
        self,
        term: str,
        weights: Mapping[Any, float] | pd.Series,
        method: str = DEFAULT_METHOD,
        confidence: float = 0.95,
    ) -> pd.Series:
        """A weighted sum of one term's effects: estimate, mse, df, lower, upper.

        `weights` maps labels, or pairs of labels for an interaction, to numbers.
        """
        _, labels = self._design.levels(term)
        places, values = _read_weights(weights, labels, f"{term!r} has no level")
        targets, _ = self._targets(term, method, places)
        line = sparse.csr_array(values[None])
        mse, df = error = self._uncertainty(targets, method, Pair(line, line))
        value, half = self._estimate.predict(targets) @ values, error.half_width(confidence)
        table = {
            "estimate": value,
            "mse": mse,
            "df": df,
            "lower": value - half,
            "upper": value + half,
        }
        result = pd.Series({key: number.item() for key, number in table.items()}, name=term)
        return _marked(result, **self._method(method).attrs, confidence=confidence)

    def ranks(
        self,
        term: str,
        method: str = DEFAULT_METHOD,
        confidence: float = 0.95,
        *,
        simultaneous: bool = True,
        top: int | None = None,
        lowest_first: bool = False,
    ) -> pd.DataFrame:
        """By level: rank, and the best and worst that it may truly be.

        Parameters
        ----------
        simultaneous
            If true, all the ranges hold together with at least about this confidence. If false,
            each holds by itself, and is much shorter.
        top
            Adds p_top, each level's chance of truly being among the first `top`.
        lowest_first
            Rank 1 is the lowest effect, not the highest.

        Notes
        -----
        Ties share the better rank. Ranges for one level at a time, and p_top, are from draws that
        are the same on every call. `attrs` has their number, and in "mc_error" the largest
        standard error that they can give a chance.
        """
        check_confidence(confidence)
        targets, labels = self._targets(term, method)
        options: Any = {"simultaneous": simultaneous, "top": top, "lowest_first": lowest_first}
        rounding = 4 * np.spacing(max(self._design.y.max(), -self._design.y.min()))
        columns, notes = _ranks.ranks(
            self._method(method), targets, confidence, rounding=rounding, **options
        )
        frame = pd.DataFrame(columns, labels)
        return _marked(
            frame, **self._method(method).attrs, confidence=confidence, **options, **notes
        )

    def predict(
        self,
        new: pd.DataFrame,
        interval: Literal["mean", "observation"] = "mean",
        method: str = DEFAULT_METHOD,
        confidence: float = 0.95,
        *,
        terms: Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """On the index of `new`: prediction, mse, lower, upper.

        The interval is for a cell's mean or for one new observation in it, and takes the errors of
        the fixed and random effects jointly. A level that the fit never saw is predicted as zero,
        and adds its term's variance.

        `terms` names the random terms to include, as lme4's `re.form` does; `[]` is none. The mean
        is then over the population of the other terms' levels, and `new` needs no column for them.
        A new observation is taken to be at new levels of them, and adds their variances.
        """
        if interval not in ("mean", "observation"):
            raise CrossedError(f"interval must be 'mean' or 'observation', not {interval!r}.")
        check_confidence(confidence)
        design, estimate = self._design, self._estimate
        check_choice(design, estimate, method, None)
        if isinstance(terms, str) or not isinstance(terms, Iterable | None):
            example = [self.factors[0]]
            raise CrossedError(f"terms must be a list, such as {example} or [], not {terms!r}.")
        new = as_frame(new, [*design.formula.grouping_columns, *design.fixed.kinds])
        targets, kept = design.targets(new, new_record=interval == "observation", terms=terms)
        if interval == "observation":
            targets = replace(targets, unseen=1 - targets.uses)
        self._warn_if_unsuited()
        table = np.full((len(new), 4), np.nan)
        if kept.any():
            if self._robust is not None and method != "lsw":
                check_predictions(self._robust, targets, self._plain._failures)
            value = estimate.predict(targets) + design.basis.least_squares @ targets.x
            error = self._uncertainty(targets, method)
            half = error.half_width(confidence)
            table[kept] = np.transpose([value, error.mse, value - half, value + half])
        frame = pd.DataFrame(table, new.index.copy(), ["prediction", "mse", "lower", "upper"])
        return _marked(
            frame, **self._method(method).attrs, confidence=confidence, interval=interval
        )

    def _method(self, name: str) -> Method:
        # The paper's formula leaves out part of the noise, so nothing can be taken from it.
        return Method(name, self._estimate, None if name == "lsw" else self._robust)

    def _uncertainty(self, targets: Targets, method: str, pair: Pair | None = None) -> Uncertainty:
        return self._method(method)(targets, pair)

    def _targets(
        self, term: str | None, method: str, places: np.ndarray | slice = slice(None)
    ) -> tuple[Targets, pd.Index]:
        design = self._design
        levels, labels = design.levels(term)
        check_choice(design, self._estimate, method, term)
        self._warn_if_unsuited()
        terms = list(design.terms.values()) if term is None else [design.term(term)]
        return Targets.effects(design.table, terms, levels[places]), labels

    def _effects(self, term: str | None, method: str, confidence: float) -> pd.DataFrame:
        check_confidence(confidence)
        targets, labels = self._targets(term, method)
        table, by = self._design.table, CELL if term is None else self._design.term(term)
        value = self._estimate.predict(targets)
        mse, df = error = self._uncertainty(targets, method)
        half, n = error.half_width(confidence), table.totals(table.count, by).astype(int)
        columns = {
            "eblup": value,
            "mse": mse,
            "df": df,
            "lower": value - half,
            "upper": value + half,
        }
        frame = pd.DataFrame(columns | {"n": n[targets.index[by]]}, labels)
        return _marked(frame, **self._method(method).attrs, confidence=confidence)


def _read_weights(weights: Any, labels: pd.Index, missing: str) -> tuple[np.ndarray, np.ndarray]:
    """The places among the labels that a contrast names, and their weights."""
    try:
        keys, numbers = zip(*weights.items(), strict=True)
        values = np.array(numbers, dtype=float)
    except (AttributeError, TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not (values.any() and np.isfinite(values).all()):
        raise CrossedError("A contrast maps labels to finite weights, as in {'a': 1, 'b': -1}.")
    places = locate(labels.to_flat_index(), pd.Series(keys, dtype=object))
    if unknown := [key for key, place in zip(keys, places, strict=True) if place < 0]:
        raise CrossedError(f"{missing} {listing(unknown)}.")
    return places, values


def _marked(result: Any, **attrs: Any) -> Any:
    result.attrs.update(attrs)
    return result
