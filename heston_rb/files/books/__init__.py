"""Reads books of contracts as desks write them."""
