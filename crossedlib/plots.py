"""Pictures of a fit. Each function takes matplotlib axes, or makes them, and returns them."""

from types import MappingProxyType

__all__ = ["METHOD_COLOURS"]

METHOD_COLOURS = MappingProxyType(
    {
        "averaged": "#0072B2",
        "kr": "#56B4E9",
        "lsw": "#D55E00",
        "kh": "#009E73",
        "pr": "#CC79A7",
        "naive": "#E69F00",
        "conditional": "#555555",
    }
)
"""One colour for each method, from Okabe and Ito's colour-blind-safe set."""
