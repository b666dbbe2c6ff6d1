/* Passes over the columns of a small call, each of which would cost numpy several operations. */
#include "arguments.h"
#include "dense.h"
#include "valuation.h"

#include <math.h>

VECTORISED static int copy_within(const double *restrict values, double low, double high, double *restrict target, Size n)
{
    Size inside = 0;
    for (Size i = 0; i < n; i++) {
        target[i] = values[i];
        inside += (values[i] >= low) & (values[i] <= high);
    }
    return inside == n;
}

/* (limits, table, one value for each of its rows): copies each value, a float or an array of the
 * table's width, into its row. Returns 1 if a number lies outside its row of `limits`. */
PyObject *fill_table(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t limit_shape[] = {ANY, 2};
    const double *limits = next_array(&a, "limits", DOUBLES, 2, limit_shape);
    Py_ssize_t shape[] = {limit_shape[0], ANY};
    double *table = next_array(&a, "table", OUTPUT, 2, shape);
    Size n = shape[1];
    int inside = 1;
    for (Size row = 0; !a.failed && row < shape[0]; row++) {
        double low = limits[2 * row], high = limits[2 * row + 1], *target = table + row * n;
        if (next_is_float(&a)) {
            double value = next_number(&a);
            inside &= value >= low && value <= high;
            for (Size i = 0; i < n; i++)
                target[i] = value;
        } else {
            const double *values = next_array(&a, "a column", DOUBLES, 1, SHAPE(n));
            inside &= !a.failed && copy_within(values, low, high, target, n);
        }
    }
    return close_arguments(&a, !inside);
}

/* (table, share, scale, time_value_share, limits, rows): see _poor_rows in pricing/acceptance.py.
 * Writes them to the start of `rows`, and returns their number. */
PyObject *list_poor_rows(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t shape[] = {ANY, ANY}, limit_shape[] = {ANY, ANY};
    const double *table = next_array(&a, "table", DOUBLES, 2, shape);
    require(&a, shape[0] == PLAIN_FIELDS || shape[0] > D_X, "the table is no valuation");
    Size n = shape[1], count = 0;
    double share = next_number(&a);
    const double *scale = next_array(&a, "scale", DOUBLES, 1, SHAPE(n));
    double time_value_share = next_number(&a);
    const double *limits = next_array(&a, "limits", DOUBLES, 2, limit_shape);
    int has_limits = limit_shape[0] > 0;
    require(&a, !has_limits || (limit_shape[0] == 2 && limit_shape[1] == n), "the limits do not fit the table");
    Py_ssize_t *rows = next_array(&a, "rows", INDEX_OUTPUT, 1, SHAPE(n));
    for (Size i = 0; !a.failed && i < n; i++) {
        double value = table[VALUE * n + i], estimate = table[ESTIMATE * n + i];
        int good = isfinite(value) && estimate <= share * scale[i];
        if (has_limits)
            good &= estimate <= time_value_share * (value - limits[i]) &&
                    estimate <= time_value_share * (limits[n + i] - value);
        if (!good || (shape[0] > D_X && isnan(table[D_X * n + i])))
            rows[count++] = i;
    }
    return close_with_count(&a, count);
}

/* (table, grades): see grade in pricing/ledger.py. Returns 1 if a number is missing. */
PyObject *grade(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t shape[] = {ANY, ANY};
    double *table = next_array(&a, "table", OUTPUT, 2, shape);
    require(&a, shape[0] == PLAIN_FIELDS || shape[0] > D_X, "the table is no valuation");
    Size n = shape[1];
    Py_ssize_t *grades = next_array(&a, "grades", INDEX_OUTPUT, 1, SHAPE(n));
    int complete = 1;
    for (Size i = 0; !a.failed && i < n; i++) {
        int proved = !isnan(table[BOUND * n + i]), indicated = !isnan(table[INDICATOR * n + i]);
        double delta = shape[0] > D_X ? table[D_X * n + i] : 0;
        complete &= isfinite(table[VALUE * n + i] + table[ESTIMATE * n + i] + delta) != 0;
        grades[i] = proved ? 2 : indicated;
        if (proved)
            table[INDICATOR * n + i] = NAN;
    }
    return close_arguments(&a, !complete);
}
