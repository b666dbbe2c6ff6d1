"""What the offline phase hands to the online phase: numpy arrays and their algebra."""
