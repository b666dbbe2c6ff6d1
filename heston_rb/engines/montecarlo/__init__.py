"""Simulated paths, and prices from them. docs/montecarlo.md has the method."""
