"""Figures. Importing one of these modules loads matplotlib."""
