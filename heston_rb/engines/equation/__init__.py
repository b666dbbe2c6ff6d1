"""The pricing equation as its solvers share it: its operator, its contract and its nodal values."""
