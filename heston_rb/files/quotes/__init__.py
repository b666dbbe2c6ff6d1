"""Reads option quotes in the layouts that users download or keep."""
