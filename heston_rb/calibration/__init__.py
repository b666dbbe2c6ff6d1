"""Quotes in, a fit out."""
