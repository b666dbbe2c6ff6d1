/* From European contracts to the put of strike 1, and back. rules/parity.py is the reference. */
#include "arguments.h"
#include "dense.h"
#include "valuation.h"

#include <math.h>

/* The rows of a Parity's table, and the columns of the multiples of each type. */
enum { MONEYNESS, FORWARD, LEAST_PUT, PUTS, CASH, ASSET, UNIT, LEAST_PRICE, MOST_PRICE, PARITY_ROWS };
enum { OF_PUT, OF_CASH, OF_FORWARD, PER_STRIKE, MULTIPLES };

typedef struct {
    const double *spot, *strike, *maturity, *rate, *dividend;
} Market;

/* The rows PUTS, CASH, ASSET and UNIT come in with each contract's multiples. */
static void fill(Market m, double *restrict table, Size n)
{
    for (Size i = 0; i < n; i++) {
        double strike = m.strike[i], maturity = m.maturity[i];
        double x = log(m.spot[i] / strike) + (m.rate[i] - m.dividend[i]) * maturity, forward = exp(x);
        double per_strike = table[UNIT * n + i], has_put = fabs(table[PUTS * n + i]);
        double unit = (per_strike ? strike : 1) * exp(-m.rate[i] * maturity);
        double asset = table[ASSET * n + i] * forward, is_vanilla = has_put * per_strike;
        double least_put = is_vanilla * (forward < 1 ? 1 - forward : 0);
        double intrinsic = is_vanilla ? (least_put + table[CASH * n + i] + asset) * unit : 0;
        table[MONEYNESS * n + i] = x, table[FORWARD * n + i] = forward, table[LEAST_PUT * n + i] = least_put;
        table[ASSET * n + i] = asset, table[UNIT * n + i] = unit;
        table[LEAST_PRICE * n + i] = maturity ? intrinsic : -INFINITY;
        table[MOST_PRICE * n + i] = has_put != is_vanilla && maturity ? unit : INFINITY;
    }
}

/* (multiples, type, spot, strike, maturity, rate, dividend, table, extent): fills the last two. */
PyObject *tabulate_parity(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t types[] = {ANY, MULTIPLES}, n = ANY;
    const double *multiples = next_array(&a, "multiples", DOUBLES, 2, types);
    const signed char *type = next_array(&a, "type", BYTES, 1, &n);
    Market m;
    m.spot = next_array(&a, "spot", DOUBLES, 1, &n);
    m.strike = next_array(&a, "strike", DOUBLES, 1, &n);
    m.maturity = next_array(&a, "maturity", DOUBLES, 1, &n);
    m.rate = next_array(&a, "rate", DOUBLES, 1, &n);
    m.dividend = next_array(&a, "dividend", DOUBLES, 1, &n);
    double *table = next_array(&a, "table", OUTPUT, 2, SHAPE(PARITY_ROWS, n));
    double *extent = next_array(&a, "extent", OUTPUT, 1, SHAPE(3));
    for (Size i = 0; !a.failed && i < n; i++)
        if (type[i] < 0 || type[i] >= types[0])
            require(&a, 0, "a type is out of range");
    if (a.failed)
        return close_arguments(&a, DONE);

    for (Size i = 0; i < n; i++) {
        const double *own = multiples + type[i] * MULTIPLES;
        table[PUTS * n + i] = own[OF_PUT], table[CASH * n + i] = own[OF_CASH];
        table[ASSET * n + i] = own[OF_FORWARD], table[UNIT * n + i] = own[PER_STRIKE];
    }
    fill(m, table, n);
    double shortest = INFINITY, longest = 0, widest = 0;
    for (Size i = 0; i < n; i++) {
        double maturity = m.maturity[i], distance = fabs(table[MONEYNESS * n + i]);
        shortest = maturity < shortest ? maturity : shortest;
        longest = maturity > longest ? maturity : longest;
        widest = distance > widest ? distance : widest;
    }
    extent[0] = shortest, extent[1] = longest, extent[2] = widest;
    return close_arguments(&a, DONE);
}

/* (round_off, parity, table): turns the unit puts of a valuation without derivatives into prices. */
PyObject *apply_parity(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double round_off = next_number(&a);
    Py_ssize_t shape[] = {PARITY_ROWS, ANY};
    const double *parity = next_array(&a, "parity", DOUBLES, 2, shape);
    Size n = shape[1];
    double *table = next_array(&a, "table", OUTPUT, 2, SHAPE(PLAIN_FIELDS, n));
    for (Size i = 0; !a.failed && i < n; i++) {
        double put = table[VALUE * n + i], least = parity[LEAST_PUT * n + i], unit = parity[UNIT * n + i];
        put = put < least ? least : put > 1 ? 1 : put;
        double moved = fabs(put - table[VALUE * n + i]);
        table[INDICATOR * n + i] += moved;
        table[BOUND * n + i] += moved;
        /* In this order, rounding cannot lift a call above the forward. */
        double value = put * parity[PUTS * n + i] + parity[CASH * n + i] + parity[ASSET * n + i];
        table[VALUE * n + i] = value = value < 0 ? 0 : value;
        table[ESTIMATE * n + i] += round_off * value;
        for (int field = 0; field < PLAIN_FIELDS; field++)
            table[field * n + i] *= unit;
    }
    return close_arguments(&a, DONE);
}
