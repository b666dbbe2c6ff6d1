"""The errors that a user is meant to see. Each message is one line that names its cause."""


class HestonRBError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(HestonRBError, ValueError):
    """A value, file or config is invalid or ambiguous."""


class CoverageError(InputError):
    """A valid contract lies outside what the chosen engine or model can price."""


class ModelFileError(InputError):
    """A model file is missing, damaged, foreign or too new."""


class SolverError(HestonRBError, RuntimeError):
    """A numerical method failed to converge."""


class MissingDependencyError(HestonRBError, ImportError):
    """FEniCSx is needed and cannot be imported."""


def one_line(error: Exception) -> str:
    """A foreign exception's message, short enough to stand in one of ours."""
    return " ".join(str(error).split())[:200] or type(error).__name__
