"""Errors and warnings. Each error also subclasses the built-in one that a caller would expect."""


class IsdgError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(IsdgError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class UnstableError(InputError):
    """The closed loop is not mean-square stable."""


class ExcitationError(InputError):
    """The recording does not visit enough of the state space to determine the gains."""


class GeometryError(IsdgError, ValueError):
    """The solution set has no such feature: it is empty, unbounded or not a polytope."""


class ConvergenceError(IsdgError, RuntimeError):
    """A search ended without an answer. This does not show that none exists."""


class DataWarning(UserWarning):
    """The numbers were computed, but the data gives reason to doubt them."""
