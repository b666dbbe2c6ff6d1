"""Books, quotes, the choice of engine, and calibration."""
