"""A scenario: the size of a table, and the variance and distribution of each random term."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from crossedlib._errors import CrossedError, warn, whole_number

TERMS = ("alpha", "beta", "gamma", "error")

Shape = tuple[int, ...]
Sampler = Callable[[np.random.Generator, Shape], np.ndarray]

# The paper's mixture is 0.3 N(0.5, 1) + 0.7 N(mu, s^2), with mu and s set by its mean and variance.
_MU = -0.3 * 0.5 / 0.7
_LEAST_MIXTURE_VARIANCE = 0.375 + 0.7 * _MU**2

_TRIAL_DRAWS = 100_000  # enough to tell a function whose mean or variance is wrong

# For each of the paper's tables: whether it has interaction, and the shapes of beta and the errors.
_TABLES = {
    3: (False, "normal", "normal"),
    4: (False, "mixture", "normal"),
    5: (True, "normal", "normal"),
    6: (True, "mixture", "mixture"),
}


@dataclass(frozen=True)
class Scenario:
    """A table of `g` rows and `h` columns with `m` records a cell. The defaults are the paper's.

    Parameters
    ----------
    interaction
        Whether the data and the fitted model have the term gamma. By default they do if m > 1.
    alpha_var, beta_var, gamma_var, error_var
        The variances of the row effects, column effects, interactions and errors.
    alpha_dist, beta_dist, gamma_dist, error_dist
        The shape of each term, which is then scaled to its variance. One of

        - "normal";
        - "mixture", the paper's 0.3 N(0.5, 1) + 0.7 N(mu, s^2);
        - a frozen SciPy distribution, such as ``scipy.stats.t(5)``, which is first standardised;
        - a function ``(rng, shape) -> array`` of draws with mean 0 and variance 1. For some number
          n of tables, it is asked for (n, g) as alpha, (n, h) as beta, (n, g, h) as gamma, and
          (n, g, h, m) as the error.
    name
        A label for tables of results. It has no effect on the draws.
    """

    g: int
    h: int
    m: int = 1
    _: KW_ONLY
    interaction: bool = None  # type: ignore[assignment]  # settled in __post_init__
    alpha_var: float = 9.0
    beta_var: float = 49.0
    gamma_var: float = 36.0
    error_var: float = 81.0
    alpha_dist: Any = "normal"
    beta_dist: Any = "normal"
    gamma_dist: Any = "normal"
    error_dist: Any = "normal"
    name: str = ""

    def __post_init__(self) -> None:
        # The intercept and a covariate take two degrees of freedom from the rows and the columns.
        for size, least in (("g", 3), ("h", 3), ("m", 1)):
            object.__setattr__(self, size, whole_number(size, getattr(self, size), least))
        if self.interaction is None:
            object.__setattr__(self, "interaction", self.m > 1)
        if not isinstance(self.interaction, bool | np.bool_):
            raise CrossedError(f"interaction must be True or False, not {self.interaction!r}.")
        if self.interaction and self.m == 1:
            raise CrossedError("With m = 1, an interaction cannot be told from the error.")
        for term in TERMS:
            variance = getattr(self, f"{term}_var")
            if not (isinstance(variance, Real) and 0 <= float(variance) < math.inf):
                raise CrossedError(f"{term}_var must be a number, 0 or more, not {variance!r}.")
        if self.error_var == 0:
            raise CrossedError("error_var must be positive: without errors there is no likelihood.")
        samplers(self)

    @property
    def variances(self) -> np.ndarray:
        """The true variances of rows, columns, any interaction, and errors."""
        return np.array([getattr(self, f"{term}_var") for term in _terms(self)], dtype=float)

    @cached_property
    def _samplers(self) -> dict[str, Sampler]:
        shapes = table_shapes(self)
        return {
            term: _sampler(term, getattr(self, f"{term}_dist"), float(variance), shapes[term])
            for term, variance in zip(_terms(self), self.variances, strict=True)
        }


def paper_scenarios(table: int | None = None) -> list[Scenario]:
    """The paper's 36 scenarios without interaction, then its 32 with.

    With `table`, which is 3, 4, 5 or 6, only those that the paper prints in that table.
    """
    sizes = [*product((10, 50, 100), (10, 50, 100), [1]), *product((10, 50), (10, 50), (10, 30))]
    shapes = ("normal", "mixture")
    scenarios = [
        Scenario(*size, beta_dist=beta, error_dist=error)
        for size, beta, error in product(sizes, shapes, shapes)
    ]
    if table is None:
        return scenarios
    if table not in list(_TABLES):
        raise CrossedError(f"table must be 3, 4, 5 or 6, not {table!r}.")
    return [s for s in scenarios if (s.interaction, s.beta_dist, s.error_dist) == _TABLES[table]]


def table_shapes(scenario: Scenario) -> dict[str, Shape]:
    """The shape of each term in one table, in the order in which they are drawn."""
    g, h, m = scenario.g, scenario.h, scenario.m
    return {"alpha": (g,), "beta": (h,), "gamma": (g, h), "error": (g, h, m)}


def samplers(scenario: Scenario) -> dict[str, Sampler]:
    """For each term in the model, a function that draws it at its own variance."""
    return scenario._samplers


def describe(scenario: Scenario) -> dict[str, Any]:
    """A scenario as a line of a table. Without interaction, gamma's entries are missing."""
    terms = _terms(scenario)
    line: dict[str, Any] = {size: getattr(scenario, size) for size in "ghm"}
    for term in TERMS:
        line[f"{term}_dist"] = _label(getattr(scenario, f"{term}_dist")) if term in terms else None
    for term in TERMS:
        line[f"{term}_var"] = float(getattr(scenario, f"{term}_var")) if term in terms else np.nan
    return line


def in_words(scenario: Scenario) -> str:
    """A scenario for a message: its name, its size, and whatever else is not the default."""
    usual = describe(Scenario(scenario.g, scenario.h, 2))
    parts = [
        f"{key}={value}"
        for key, value in describe(scenario).items()
        if key in ("g", "h", "m")
        or (key.partition("_")[0] in _terms(scenario) and value != usual[key])
    ]
    if scenario.m > 1 and not scenario.interaction:
        parts.append("interaction=False")
    settings = f"({', '.join(parts)})"
    return f"{scenario.name!r} {settings}" if scenario.name else settings


def generator(scenario: Scenario, seed: int, block: int, *use: str | int) -> np.random.Generator:
    """The random numbers of one block of replicates, which depend on nothing but the arguments.

    They draw its tables. Any further arguments name another, independent stream.
    """
    digest = hashlib.sha256(repr([*describe(scenario).values(), *use]).encode()).digest()
    sequence = np.random.SeedSequence(seed, spawn_key=(int.from_bytes(digest[:16]), block))
    return np.random.Generator(np.random.SFC64(sequence))  # NumPy's fastest


def _terms(scenario: Scenario) -> list[str]:
    return [term for term in TERMS if scenario.interaction or term != "gamma"]


def _label(dist: Any) -> str:
    """A name that is the same in every run: never a memory address."""
    if isinstance(dist, str):
        return dist
    if hasattr(dist, "rvs") and hasattr(dist, "dist"):
        arguments = [str(value) for value in dist.args]
        arguments += [f"{key}={value}" for key, value in sorted(dist.kwds.items())]
        return f"{dist.dist.name}({', '.join(arguments)})"
    return getattr(dist, "__name__", type(dist).__name__).strip("<>")


def _sampler(term: str, dist: Any, variance: float, table_shape: Shape) -> Sampler:
    sd = math.sqrt(variance)
    if isinstance(dist, str) and dist == "normal":
        return partial(_normal, sd)
    if isinstance(dist, str) and dist == "mixture":
        if variance < _LEAST_MIXTURE_VARIANCE:
            raise CrossedError(
                f"The paper's mixture needs {term}_var of {_LEAST_MIXTURE_VARIANCE:.3f} or more, "
                "which the spread of its means and its narrow component already give."
            )
        return partial(_mixture, math.sqrt((variance - _LEAST_MIXTURE_VARIANCE) / 0.7))
    if hasattr(dist, "rvs"):
        try:
            mean, spread = float(dist.mean()), float(dist.std())
        except (AttributeError, TypeError) as error:
            raise CrossedError(
                f"{term}_dist must be one univariate distribution with its parameters given, "
                "such as scipy.stats.t(5)."
            ) from error
        if not (math.isfinite(mean) and 0 < spread < math.inf):
            raise CrossedError(
                f"{term}_dist, {_label(dist)}, has no finite, positive variance to scale by. To "
                "draw from it regardless, give a function (rng, shape) -> array."
            )
        return partial(_frozen, dist, mean, sd / spread)
    if not callable(dist):
        raise CrossedError(
            f"{term}_dist must be 'normal', 'mixture', a frozen SciPy distribution or a function "
            f"(rng, shape) -> array, not {dist!r}."
        )
    shape = (math.ceil(_TRIAL_DRAWS / math.prod(table_shape)), *table_shape)
    pilot = _called(term, dist, 1.0, np.random.default_rng(0), shape)
    if abs(pilot.mean()) > 0.1 or not 0.8 < pilot.var() < 1.25:  # far beyond sampling error
        warn(
            f"{term}_dist should have mean 0 and variance 1, but a trial gave {pilot.mean():.2f} "
            f"and {pilot.var():.2f}. Its draws are still multiplied by the root of {term}_var."
        )
    return partial(_called, term, dist, sd)


def _normal(sd: float, rng: np.random.Generator, shape: Shape) -> np.ndarray:
    draws = rng.standard_normal(shape)
    draws *= sd
    return draws


def _mixture(wide_sd: float, rng: np.random.Generator, shape: Shape) -> np.ndarray:
    narrow = rng.random(shape) < 0.3
    draws = rng.standard_normal(shape)
    draws *= wide_sd + narrow * (1 - wide_sd)
    draws += _MU + narrow * (0.5 - _MU)
    return draws


def _frozen(
    dist: Any, mean: float, scale: float, rng: np.random.Generator, shape: Shape
) -> np.ndarray:
    return (dist.rvs(size=shape, random_state=rng) - mean) * scale


def _called(
    term: str, function: Sampler, sd: float, rng: np.random.Generator, shape: Shape
) -> np.ndarray:
    try:
        draws = np.asarray(function(rng, shape), dtype=float)
    except (TypeError, ValueError, IndexError) as error:
        raise CrossedError(
            f"{term}_dist cannot be called as (rng, shape), with the shape {shape}: {error}"
        ) from error
    if draws.shape != shape:
        raise CrossedError(f"{term}_dist was asked for the shape {shape}, and gave {draws.shape}.")
    if not np.isfinite(draws).all():
        raise CrossedError(f"{term}_dist gave a value that is missing or infinite.")
    return draws * sd
