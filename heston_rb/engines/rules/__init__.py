"""What holds whichever engine solves the equation: parity, settlement, limits and portfolios."""
