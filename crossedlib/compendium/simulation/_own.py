"""A method of one's own: its name, what it is given, and the checks on what it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from crossedlib._errors import CrossedError
from crossedlib._mse._methods import DEFAULT_METHOD, METHODS, check_method
from crossedlib.compendium.simulation._fits import Fits, Intervals
from crossedlib.compendium.simulation._scenario import Scenario, in_words

Function = Callable[[Fits, str, np.ndarray, float], Intervals]
Method = str | Function


class Lent(Fits):
    """One method's copy of the fits, through which it cannot change what another sees."""

    def __init__(self, fits: Fits, rng: np.random.Generator, confidence: float) -> None:
        vars(self).update(vars(fits))
        self._given = {
            name: value for name, value in vars(fits).items() if isinstance(value, np.ndarray)
        }
        vars(self).update({name: value.copy() for name, value in self._given.items()})
        self.rng, self._confidence = rng, confidence

    def intervals(
        self,
        effect: str,
        method: str = DEFAULT_METHOD,
        *,
        levels: Sequence[int] | np.ndarray | None = None,
        confidence: float | None = None,
    ) -> Intervals:
        """As `Fits.intervals`, but at the study's confidence unless another is given."""
        for name, given in self._given.items():
            if not np.array_equal(getattr(self, name), given, equal_nan=True):
                raise CrossedError(
                    f"fits.{name} has been changed, but fits.intervals uses only the fitted "
                    "values. Work on a copy, and compute your intervals from that."
                )
        if confidence is None:
            confidence = self._confidence
        return super().intervals(effect, method, levels=levels, confidence=confidence)


def named(methods: Method | Iterable[Method]) -> list[tuple[str, Method]]:
    """Each method with the name that its lines take."""
    if isinstance(methods, Mapping) and any(map(callable, methods.values())):
        raise CrossedError(
            "methods must be a list, not a dictionary. To name a function, set its __name__."
        )
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    found: list[tuple[str, Method]] = []
    for method in methods:
        if not callable(method):
            check_method(method)
            found.append((method, method))
            continue
        inner = getattr(method, "func", method)  # a functools.partial has no name of its own
        name = getattr(method, "__name__", getattr(inner, "__name__", type(inner).__name__))
        if name.lower() in METHODS or name in dict(found):
            raise CrossedError(
                f"The name {name!r} is already in use, by one of your methods or the library's. "
                "Rename the function, or set its __name__."
            )
        found.append((name, method))
    if not found:
        raise CrossedError("methods is empty: name at least one, such as 'lsw'.")
    return found


def call(
    name: str,
    function: Function,
    scenario: Scenario,
    fits: Fits,
    effect: str,
    levels: np.ndarray,
    confidence: float,
) -> Intervals:
    """The function's intervals, or an error that says which method failed, where and how."""
    who = f"The method {name!r}, for {effect} in the scenario {in_words(scenario)},"
    shape = (len(fits.xi), len(levels))
    try:
        found = function(fits, effect, levels.copy(), confidence)
    except Exception as error:
        raise CrossedError(f"{who} raised {type(error).__name__}: {error}") from error
    if not isinstance(found, Intervals):
        raise CrossedError(
            f"{who} returned {type(found).__name__}. It must return "
            "Intervals(eblup, mse, df, half_width)."
        )
    parts = {}
    for field in ("eblup", "mse", "half_width"):  # the study has no use for df
        values = getattr(found, field)
        try:
            part = np.ma.filled(np.ma.asarray(values).astype(float, casting="same_kind"), np.nan)
        except (TypeError, ValueError) as error:
            raise CrossedError(f"{who} returned {field} that is not all real numbers.") from error
        if part.shape != shape:
            raise CrossedError(
                f"{who} returned {field} of shape {part.shape}. It must be {shape}: a line for "
                "each table, and a column for each of `levels`."
            )
        if not np.isfinite(part).all():
            raise CrossedError(
                f"{who} returned {field} that is NaN or infinite. No table is ever left out, so "
                "give a value for each, even where a variance is estimated as zero."
            )
        if field != "eblup" and (part < 0).any():
            raise CrossedError(f"{who} returned a negative {field}.")
        parts[field] = part
    return found._replace(**parts)
