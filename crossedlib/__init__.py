"""EBLUPs and their prediction errors in two-way crossed mixed effect models."""

from crossedlib._errors import CrossedError, CrossedWarning

__all__ = ["CrossedError", "CrossedWarning"]
