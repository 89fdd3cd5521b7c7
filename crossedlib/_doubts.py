"""Warnings for a method that is asked for where simulation shows that it misleads."""

from crossedlib._averaging import posterior
from crossedlib._design import Design
from crossedlib._errors import warn
from crossedlib._lsw import left_out
from crossedlib._mse import DEFAULT_METHOD, Estimate, check_method

# An MSE that is short by this share of itself takes a 95% interval down to 92%.
_LARGE = 0.25
# The p-value, for a variance of zero, above which the variance is hard to tell from it.
_DOUBT = 0.1


def check_choice(design: Design, estimate: Estimate, method: str, name: str | None) -> None:
    """Warn if `method` is unsafe for the named random term, or for sums of effects (None)."""
    check_method(method)
    advice = f"The default method, {DEFAULT_METHOD!r}, allows for this."
    if method == "lsw" and not design.table.complete:
        warn(
            "The paper's theorems do not cover a table with empty or uneven cells; 'lsw' here "
            f"puts each level's own count in their formulas. {advice}"
        )
    if name is None or method == DEFAULT_METHOD:
        return
    term = design.term(name)
    if method == "lsw" and (size := left_out(design.table, estimate.rho, term)) > _LARGE:
        extent = f"{size:.0%} of its MSE" if size < 10 else "many times its MSE"
        warn(
            f"'lsw' assumes many records in each cell, and the term that it leaves out for "
            f"{name!r} is {extent}. {advice}"
        )
    second_order = method in ("kr", "kh", "pr")
    if second_order and posterior(estimate.point, estimate.root(reml=True)).cut_off[term] > _DOUBT:
        warn(
            f"The variance of {name!r} is hard to tell from zero, and there the intervals of "
            f"{method!r} can be much too short. {advice}"
        )
