"""The method that was asked for, and a warning where simulation shows that it misleads."""

from dataclasses import dataclass

from crossedlib._design._design import Design
from crossedlib._errors import listing, warn
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._table import CELL
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._mse._averaged import posterior
from crossedlib._mse._lsw import left_out
from crossedlib._mse._methods import DEFAULT_METHOD, Uncertainty, check_method, uncertainty
from crossedlib._results._robust._combined import Robust

# An MSE that is short by this share of itself takes a 95% interval down to 92%.
_LARGE = 0.25
# The p-value, for a variance of zero, above which the variance is hard to tell from it.
_DOUBT = 0.1


@dataclass(frozen=True)
class Method:
    """One method of finding a fit's prediction errors, with or without the residuals' excess."""

    name: str
    estimate: Estimate
    robust: Robust | None

    def __call__(self, targets: Targets, pair: Pair | None = None) -> Uncertainty:
        model = uncertainty(self.estimate, targets, self.name, pair)
        return model if self.robust is None else self.robust.corrected(model, targets, pair)

    @property
    def attrs(self) -> dict[str, str | bool]:
        """What each result records of it."""
        return {"method": self.name, "robust": self.robust is not None}


def check_choice(design: Design, estimate: Estimate, method: str, name: str | None) -> None:
    """Warn if `method` is unsafe for the named random term, or for sums of effects (None)."""
    check_method(method)
    advice = f"The default method, {DEFAULT_METHOD!r}, allows for this."
    if method == "lsw" and not design.table.complete:
        warn(
            "The paper's theorems do not cover a table with empty or uneven cells; 'lsw' here "
            "puts each level's own count in their formulas.",
            advice=advice,
            lay="The intervals' method assumes a table with no empty or uneven cells.",
        )
    names = list(design.terms) if name is None else [name]
    if method == "lsw":
        # In a sum of effects, the terms left out for rows and columns cancel.
        for each in names[CELL:] if name is None else names:
            if (size := left_out(design.table, estimate.rho, design.term(each))) > _LARGE:
                extent = f"{size:.0%} of its MSE" if size < 10 else "many times its MSE"
                warn(
                    f"'lsw' assumes many records in each cell, and the term that it leaves out "
                    f"for {each!r} is {extent}.",
                    advice=advice,
                    lay=f"The intervals for {each!r} may be too short: their method assumes many "
                    "records in each cell.",
                )
    elif method in ("kr", "kh", "pr"):
        cut_off = posterior(estimate.point, estimate.root_B(reml=True)).cut_off
        if weak := [each for each in names if cut_off[design.term(each)] > _DOUBT]:
            warn(
                f"The variance of {listing(weak)} is hard to tell from zero, and there the "
                f"intervals of {method!r} can be much too short.",
                advice=advice,
                lay=f"The intervals for {listing(weak)} can be much too short: their method is "
                "unsafe where a variance is hard to tell from zero.",
            )
