"""Temporary."""

from isdg_opt.checker.tolerances import GAIN_TOLERANCE as TOLERANCE

__all__ = ["TOLERANCE"]
