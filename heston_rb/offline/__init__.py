"""POD, greedy and projection: a truth problem in, a reduced model out."""

import heston_rb.truth  # noqa: F401  (loads MPI and DOLFINx in the order they need)
