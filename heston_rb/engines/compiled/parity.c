/* From calls and puts to the put of strike 1, and back. engines/rules/parity.py is the reference, and
 * pricing/plain.py the caller. */
#include "arguments.h"
#include "complex.h"
#include "valuation.h"

#include <float.h>
#include <math.h>

/* The rows of a table of terms, and of the table that is made from it. */
enum { IS_CALL, SPOT, STRIKE, MATURITY, RATE, DIVIDEND, TERMS };
enum { MONEYNESS, LEAST_PUT, CASH, ASSET, UNIT, PARITY_ROWS };

VECTORISED static void fill(const double *restrict terms, double *restrict parity, Size n)
{
    INDEPENDENT for (Size i = 0; i < n; i++) {
        double strike = terms[STRIKE * n + i], maturity = terms[MATURITY * n + i], rate = terms[RATE * n + i];
        double x = real_log(terms[SPOT * n + i] / strike) + (rate - terms[DIVIDEND * n + i]) * maturity;
        double forward = real_exp(x), is_call = terms[IS_CALL * n + i];
        parity[MONEYNESS * n + i] = x;
        parity[LEAST_PUT * n + i] = forward < 1 ? 1 - forward : 0;
        parity[CASH * n + i] = -is_call;
        parity[ASSET * n + i] = is_call * forward;
        parity[UNIT * n + i] = strike * real_exp(-rate * maturity);
    }
}

/* Widens ends[0] and ends[1] to hold the values. Returns 0 if one is NaN. */
static int widen(const double *values, Size count, double *ends)
{
    double low = ends[0], high = ends[1];
    int numbers = 1;
    for (Size i = 0; i < count; i++) {
        low = values[i] < low ? values[i] : low;
        high = values[i] > high ? values[i] : high;
        numbers &= values[i] == values[i];
    }
    ends[0] = low, ends[1] = high;
    return numbers;
}

/* (terms, allowed, parity, extent): fills `parity`, and `extent` with the ends of the maturities
 * and of the moneyness. Returns 1 if a term lies outside its row of `allowed`. */
PyObject *tabulate_parity(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t shape[] = {TERMS, ANY};
    const double *terms = next_array(&a, "terms", DOUBLES, 2, shape);
    Size count = shape[1];
    const double *allowed = next_array(&a, "allowed", DOUBLES, 2, SHAPE(TERMS, 2));
    double *parity = next_array(&a, "parity", OUTPUT, 2, SHAPE(PARITY_ROWS, count));
    double *extent = next_array(&a, "extent", OUTPUT, 1, SHAPE(4));
    int valid = !a.failed;
    for (int term = 0; valid && term < TERMS; term++)
        for (const double *value = terms + term * count; value < terms + (term + 1) * count; value++)
            valid &= (*value >= allowed[2 * term]) & (*value <= allowed[2 * term + 1]);
    if (valid) {
        fill(terms, parity, count);
        extent[0] = extent[2] = INFINITY, extent[1] = extent[3] = -INFINITY;
        valid = widen(terms + MATURITY * count, count, extent) && widen(parity + MONEYNESS * count, count, extent + 2);
    }
    return close_arguments(&a, !valid);
}

/* (parity, table): turns the unit puts of a valuation into prices. Returns 1 unless all are finite. */
PyObject *apply_parity(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t shape[] = {PARITY_ROWS, ANY};
    const double *parity = next_array(&a, "parity", DOUBLES, 2, shape);
    Size n = shape[1];
    double *table = next_array(&a, "table", OUTPUT, 2, SHAPE(PLAIN_FIELDS, n));
    int finite = 1;
    for (Size i = 0; !a.failed && i < n; i++) {
        double put = table[VALUE * n + i], least = parity[LEAST_PUT * n + i], unit = parity[UNIT * n + i];
        put = put < least ? least : put > 1 ? 1 : put;
        double moved = fabs(put - table[VALUE * n + i]);
        table[INDICATOR * n + i] += moved;
        table[BOUND * n + i] += moved;
        /* In this order, rounding cannot lift a call above the forward. */
        double value = put + parity[CASH * n + i] + parity[ASSET * n + i];
        table[VALUE * n + i] = value = value < 0 ? 0 : value;
        table[ESTIMATE * n + i] += 4 * DBL_EPSILON * value;
        for (int field = 0; field < PLAIN_FIELDS; field++)
            table[field * n + i] *= unit;
        finite &= table[VALUE * n + i] + table[ESTIMATE * n + i] <= DBL_MAX;
    }
    return close_arguments(&a, !finite);
}
