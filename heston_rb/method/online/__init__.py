"""The online phase: reduced systems and stability constants, as numpy arrays."""
