"""A study's results, laid out as the paper's Tables 3 to 6 are."""

from typing import Any

import pandas as pd

from crossedlib._errors import CrossedError, listing
from crossedlib.compendium._latex import PaperTable

_FIRSTS = {"alpha": "α₁", "beta": "β₁", "gamma": "γ₁₁", "cell": "cell₁₁"}
_ALL = {"alpha": "α", "beta": "β", "gamma": "γ"}
_METHODS = {"lsw": "LSW", "kh": "KH", "pr": "PR"}
_SIZES = ["g", "h", "m"]
_DEFAULTS = {"reml": True, "confidence": 0.95}  # a run with these has no columns for them
_NEEDED = [*_SIZES, "effect", "method", "coverage", "coverage_se", "rlen", "rlen_se"]


def paper_table(results: pd.DataFrame) -> PaperTable:
    """Coverage (Cvge) and relative length (RLen) from `simulate`, in the paper's layout.

    Effects, g and methods run down the table, and m and h across it. Scenarios that differ in more
    than size get lines of their own, under their names or else the settings in which they differ.

    The result is a DataFrame. Its `to_latex()` gives a booktabs table, in which text stays text.
    `book.save` writes that, and a CSV with each entry's Monte Carlo standard error.
    """
    if not isinstance(results, pd.DataFrame) or results.empty:
        raise CrossedError("paper_table needs the results of simulate, with at least one line.")
    if missing := [column for column in _NEEDED if column not in results]:
        raise CrossedError(f"These results lack {listing(missing)}. Give all simulate's columns.")
    results = results.reset_index(drop=True)
    for option, default in _DEFAULTS.items():  # runs with and without it may have been joined
        given = results.get(option, pd.Series(default, results.index))
        results[option] = [default if pd.isna(value) else value for value in given]
    labels = _labels(results)
    if labels.duplicated().any():
        twice = ", ".join(filter(None, labels[labels.duplicated()].iloc[0]))
        raise CrossedError(
            f"The results have more than one line for {twice}. Give each scenario or run its own "
            "name, as in results.assign(name='first run')."
        )
    across = ["m", "h"] if (results["m"] > 1).any() else ["h"]
    down = ["effect", "scenario", "g", "method"]
    if labels["scenario"].eq("").all():
        down.remove("scenario")
    cells = len(labels[down].drop_duplicates()) * len(labels[across].drop_duplicates())
    if len(labels) <= cells / 2:  # the sizes make no grid, so half the table would be blank
        down, across = [*down[:-1], *reversed(across), "method"], []

    # Sizes go from small to large, and all else in the order of the results.
    ranks = labels.apply(lambda column: pd.factorize(column)[0]).assign(**results[_SIZES])
    rows = pd.MultiIndex.from_frame(labels.loc[ranks.sort_values(down).index, down]).unique()
    parts: dict[Any, dict[Any, float]] = {}
    errors = {}
    for line in ranks.sort_values([*across, *down]).index:
        row = tuple(labels.loc[line, down])
        for heading, measure in (("Cvge", "coverage"), ("RLen", "rlen")):
            column = (*labels.loc[line, across], heading) if across else heading
            value, error = results.loc[line, [measure, f"{measure}_se"]].astype(float)
            parts.setdefault(column, {})[row] = value
            errors[row, column] = value, error
    table = PaperTable({column: [part.get(row) for row in rows] for column, part in parts.items()})
    table = table.set_axis(rows).astype(float)
    table._errors = errors
    digits = {"RLen": 2}  # its error is in the second decimal
    table.attrs = {"caption": _caption(results), "digits": digits}
    return table


def _caption(results: pd.DataFrame) -> str:
    """It names any option that all the lines share, unless that is as in the paper."""
    caption = "Coverage (Cvge) and relative length (RLen) of the prediction intervals."
    confidence, *others = results["confidence"].unique()
    if not others and confidence != _DEFAULTS["confidence"]:
        caption += f" Their level is {100 * confidence:g}%."
    if not results["reml"].any():
        caption += " The fits are by maximum likelihood."
    return caption


def _labels(results: pd.DataFrame) -> pd.DataFrame:
    """What the table calls each line's effect, scenario, sizes and method."""
    levels = results.get("levels", pd.Series("first", results.index))
    effects = [
        (_ALL if which == "all" else _FIRSTS).get(effect, effect)
        for effect, which in zip(results["effect"], levels, strict=True)
    ]
    labels = pd.DataFrame({size: f"{size} = " + results[size].astype(str) for size in _SIZES})
    methods = [_METHODS.get(method, str(method)) for method in results["method"]]
    return labels.assign(effect=effects, scenario=_scenarios(results), method=methods)


def _scenarios(results: pd.DataFrame) -> pd.Series:
    """Each line's name, and the settings that tell it from other scenarios of that name."""
    names = results.get("name", pd.Series("", results.index)).fillna("").astype(str)
    settings = results.filter(regex="_dist$|_var$")
    options = results[[option for option in _DEFAULTS if results[option].nunique() > 1]]
    labels = names.copy()
    for name, own in settings.groupby(names):
        # Gamma's settings are missing without interaction, which m = 1 says already.
        replicated = own[results.loc[own.index, "m"] > 1]
        varying = own.loc[:, (own.nunique() > 1) | (replicated.nunique(dropna=False) > 1)]
        varying = varying.join(options)
        gammas = varying.filter(like="gamma_")
        for line in own.index:
            given = varying.loc[line].dropna().items()
            parts = [f"{key} = {str(value).removesuffix('.0')}" for key, value in given]
            if gammas.loc[line].isna().any():
                parts.insert(0, "no interaction")
            labels[line] = ", ".join(filter(None, [str(name), *parts]))
    if labels.ne("").any():  # a blank label would read as "the same as above"
        labels = labels.replace("", "unnamed")
    return labels
