"""Calls and puts at constant vols, which is how the market quotes them."""
