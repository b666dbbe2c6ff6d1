"""The semi-closed form. It shares no numerics with the PDE code, so each checks the other."""
