/* Calls and puts at a constant vol, with exercise and cash dividends. black/lattice.py explains it, and is the reference. */
#include "arguments.h"
#include "dense.h"

#include <math.h>
#include <stdlib.h>

/* The columns of the tables in black/lattice.py. */
enum { LENGTH, RATE, YIELD, CASH, EXERCISABLE, PERIOD_FIELDS };
enum { VOL, RATE_SHIFT, YIELD_SHIFT, STRIKE, SIDE, AMERICAN, SOLVE_FIELDS };
enum { FIRST_PERIOD, END_OF_PERIODS, SPOT_ROW, PLACE_FIELDS };

typedef struct {
    double reach, deepest_drop;
    Size most_nodes, steps;
} Limits;

/* The cubic through the four nodes around `place`, which counts nodes from the first. */
INLINE double cubic(const double *values, Size count, double place)
{
    Size first = place < 1 ? 0 : place > count - 3 ? count - 4 : (Size)place - 1;
    const double *v = values + first;
    double t = place - first, bend = v[2] - 2 * v[1] + v[0], twist = v[3] - 3 * (v[2] - v[1]) - v[0];
    return v[0] + t * (v[1] - v[0] + (t - 1) * (bend / 2 + (t - 2) * twist * (1.0 / 6)));
}

VECTORISED static void price(Limits limits, const double *periods, Size period_count, const double *own,
                             const double *logs, Size spot_count, double *work, double *prices)
{
    double maturity = 0, growth = 0, cash = 0, lowest = INFINITY, highest = -INFINITY;
    double carry_shift = own[RATE_SHIFT] - own[YIELD_SHIFT], side = own[SIDE];
    for (const double *p = periods; p < periods + period_count * PERIOD_FIELDS; p += PERIOD_FIELDS) {
        maturity += p[LENGTH];
        growth += (p[RATE] - p[YIELD] + carry_shift) * p[LENGTH];
        cash += p[CASH] / own[STRIKE] * exp(-growth);
    }
    for (Size k = 0; k < spot_count; k++) {
        lowest = logs[k] < lowest ? logs[k] : lowest;
        highest = logs[k] > highest ? logs[k] : highest;
    }
    double deviation = own[VOL] * sqrt(maturity), margin = deviation * (limits.reach + deviation / 2);
    double low = growth + lowest - margin + log(fmax(1 - cash * exp(-lowest), limits.deepest_drop));
    double high = growth + highest + margin;
    double gap = fmax(deviation * sqrt(3.0 / limits.steps), (high - low) / limits.most_nodes);
    if (!(gap > 0 && fabs(low) + fabs(high) < 1e12 * gap)) {
        for (Size k = 0; k < spot_count; k++)
            prices[k] = NAN;
        return;
    }
    double first = floor(low / gap) - 2;
    Size count = (Size)(ceil(high / gap) - first) + 3;
    double *forwards = work, *values = work + count, *next = values + count, *swap;
    for (Size i = 0; i < count; i++) {
        forwards[i] = exp((first + i) * gap);
        values[i] = first + i == 0 ? gap / 12 : fmax(side * (forwards[i] - 1), 0);
    }

    double to_spot = 1;
    for (Size number = period_count - 1; number >= 0; number--) {
        const double *p = periods + number * PERIOD_FIELDS;
        if (p[CASH] > 0) {
            double drop = p[CASH] / own[STRIKE] / to_spot;
            double slope = (values[1] - values[0]) / (forwards[1] - forwards[0]);
            for (Size i = 0; i < count; i++) {
                double after = fmax(forwards[i] - drop, 0);
                next[i] = after > forwards[0] ? cubic(values, count, log(after) / gap - first)
                                              : values[0] + slope * (after - forwards[0]);
            }
            swap = values, values = next, next = swap;
        }
        for (Size i = 0; p[EXERCISABLE] && i < count; i++) {
            double gain = side * (forwards[i] * to_spot - 1);
            values[i] = values[i] < gain ? gain : values[i];
        }
        Size steps = (Size)fmax(ceil(limits.steps * p[LENGTH] / maturity - 1e-9), 1);
        double length = p[LENGTH] / steps, discount = exp(-(p[RATE] + own[RATE_SHIFT]) * length);
        double shrinking = exp(-(p[RATE] - p[YIELD] + carry_shift) * length), rise = expm1(gap);
        double up = discount * expm1(own[VOL] * own[VOL] * length) * (1 + rise) / (rise * rise * (2 + rise));
        double down = up * (1 + rise), middle = discount - up - down;
        double paid = own[AMERICAN] ? side : INFINITY;
        for (Size step = 0; step < steps; step++) {
            to_spot *= shrinking;
            const double *restrict now = values;
            double *restrict earlier = next, scale = side * to_spot;
            for (Size i = 1; i < count - 1; i++) {
                double held = down * now[i - 1] + middle * now[i] + up * now[i + 1];
                double gain = scale * forwards[i] - paid;
                earlier[i] = held < gain ? gain : held;
            }
            for (Size i = 0; i < count; i += count - 1) {
                double held = discount * now[i], gain = scale * forwards[i] - paid;
                earlier[i] = held < gain ? gain : held;
            }
            swap = values, values = next, next = swap;
        }
    }
    for (Size k = 0; k < spot_count; k++)
        prices[k] = cubic(values, count, (logs[k] + growth) / gap - first);
}

/* (reach, deepest_drop, most_nodes, steps, periods, solves, places, logs, prices) */
PyObject *walk_lattices(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double reach = next_number(&a), deepest_drop = next_number(&a);
    double most_nodes = next_number(&a), steps = next_number(&a);
    require(&a, most_nodes >= 1 && most_nodes < 1e7 && steps >= 1 && steps < 1e7, "the sizes are out of range");
    Py_ssize_t of_periods[] = {ANY, PERIOD_FIELDS}, of_solves[] = {ANY, SOLVE_FIELDS}, of_logs[] = {ANY, ANY};
    const double *periods = next_array(&a, "periods", DOUBLES, 2, of_periods);
    const double *solves = next_array(&a, "solves", DOUBLES, 2, of_solves);
    const Py_ssize_t *places = next_array(&a, "places", INDICES, 2, SHAPE(of_solves[0], PLACE_FIELDS));
    const double *logs = next_array(&a, "logs", DOUBLES, 2, of_logs);
    double *prices = next_array(&a, "prices", OUTPUT, 2, SHAPE(of_solves[0], of_logs[1]));
    for (Size k = 0; !a.failed && k < of_solves[0]; k++) {
        const Py_ssize_t *own = places + k * PLACE_FIELDS;
        require_indices(&a, own + SPOT_ROW, 1, of_logs[0]);
        require_indices(&a, own + END_OF_PERIODS, 1, of_periods[0] + 1);
        require_indices(&a, own + FIRST_PERIOD, 1, own[END_OF_PERIODS]);
    }
    if (a.failed)
        return close_arguments(&a, DONE);
    Limits limits = {reach, deepest_drop, (Size)most_nodes, (Size)steps};
    double *work = malloc(3 * (limits.most_nodes + 8) * sizeof(double));
    if (!work)
        return close_arguments(&a, OUT_OF_MEMORY);
    Py_BEGIN_ALLOW_THREADS
    for (Size k = 0; k < of_solves[0]; k++) {
        const Py_ssize_t *own = places + k * PLACE_FIELDS;
        price(limits, periods + own[FIRST_PERIOD] * PERIOD_FIELDS, own[END_OF_PERIODS] - own[FIRST_PERIOD],
              solves + k * SOLVE_FIELDS, logs + own[SPOT_ROW] * of_logs[1], of_logs[1], work,
              prices + k * of_logs[1]);
    }
    Py_END_ALLOW_THREADS
    free(work);
    return close_arguments(&a, DONE);
}
