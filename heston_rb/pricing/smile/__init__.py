"""Prices when the market's implied vols are held or moved. docs/smile.md explains the method."""
