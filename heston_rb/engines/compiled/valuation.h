/* The rows of a Valuation's table, as in finance/valuation.py, for Heston's dynamics. */
#pragma once

enum {
    VALUE, ESTIMATE, INDICATOR, BOUND, PLAIN_FIELDS,
    D_X_BOUND = PLAIN_FIELDS, D_X_ESTIMATE, CONVEXITY_ESTIMATE, VEGA_ESTIMATE, D_MATURITY_ESTIMATE,
    D_X, D_XX, D_MATURITY, D_RATE, D_V0, D_KAPPA, D_THETA, D_SIGMA, D_RHO,
    ALL_FIELDS
};

/* kappa, theta, sigma, rho and the rate: the parameters of the equation. */
enum { DIRECTIONS = 5 };
