"""What every layer may use: errors, array types, atomic files, the archive container, caches."""
