"""Fits a leverage function to the quotes, expiry by expiry, on top of a Heston fit."""
