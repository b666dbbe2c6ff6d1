"""Parameter boxes, grids in space and time, and bases for initial values."""
