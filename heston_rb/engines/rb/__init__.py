"""The reduced basis engine: prices from a stored model, with numpy and scipy alone."""
