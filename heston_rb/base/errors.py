"""The errors that a user is meant to see. Each message is one line that names its cause."""

import inspect
import warnings

from numpy.linalg import LinAlgError


class HestonRBError(Exception):
    """Base of every error that this package raises on purpose.

    Example:
        >>> issubclass(hr.CoverageError, hr.HestonRBError)
        True
    """


class InputError(HestonRBError, ValueError):
    """A value, file or config is invalid or ambiguous.

    Example:
        >>> hr.price(params, type="put", spot=100, strike=-1, maturity=1, rate=0.03)
        Traceback (most recent call last):
        heston_rb.base.errors.InputError: strike = -1 is invalid...
    """


class CoverageError(InputError):
    """A valid contract lies outside what the chosen engine or model can price.

    Example:
        >>> hr.load_model().price(params, type="put", spot=100, strike=100, maturity=40, rate=0)
        Traceback (most recent call last):
        heston_rb.base.errors.CoverageError: ...maturity...
    """


class ModelFileError(InputError):
    """A model file is missing, damaged, foreign or too new.

    Example:
        >>> hr.load_model("docs/examples/book.csv")
        Traceback (most recent call last):
        heston_rb.base.errors.ModelFileError: ...
    """


class SolverError(HestonRBError, RuntimeError):
    """A numerical method failed to converge.

    Example:
        >>> issubclass(hr.SolverError, hr.InputError)  # Other input need not help.
        False
    """


class MissingDependencyError(HestonRBError, ImportError):
    """An optional library, such as FEniCSx or pyarrow, is needed and cannot be imported.

    Example:
        >>> issubclass(hr.MissingDependencyError, ImportError)
        True
    """


# What a solve can raise. Anything else is not ours to handle: it may be the caller's own timeout.
SOLVE_FAILURES = (HestonRBError, ArithmeticError, LinAlgError, MemoryError)


def warn_user(text: str) -> None:
    """Issue a warning at the line where the user's code called this package."""
    frame, level = inspect.currentframe(), 1
    # The package's context managers are left through contextlib.
    while frame and frame.f_globals.get("__name__", "").startswith(("heston_rb.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def system_reason(error: OSError) -> str:
    """What the system says went wrong. A timeout that it did not raise is the caller's own."""
    if isinstance(error, TimeoutError) and error.errno is None:
        raise error
    return error.strerror or str(error)


def one_line(error: Exception) -> str:
    """A foreign exception's message, short enough to stand in one of ours."""
    return " ".join(str(error).split())[:200] or type(error).__name__
