"""The offline phase: POD, greedy and projection. A truth problem in, a reduced system out."""

import heston_rb.method.truth  # noqa: F401  (says what to install if FEniCSx is missing)
