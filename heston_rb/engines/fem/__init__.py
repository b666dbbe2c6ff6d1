"""The finite element engine, and the Heston equation as a problem for the method. Needs FEniCSx."""

import heston_rb.method.truth  # noqa: F401  (says what to install if FEniCSx is missing)
