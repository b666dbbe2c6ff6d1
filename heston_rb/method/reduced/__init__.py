"""The reduced problem that a user keeps: it solves, is stored, and needs no FEniCSx."""
