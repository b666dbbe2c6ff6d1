"""Pricing from a stored reduced model, with numpy and scipy alone."""
