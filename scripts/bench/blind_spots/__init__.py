"""Random contracts near the features that a mesh can miss, and other methods that judge them."""
