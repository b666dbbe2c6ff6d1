/* The joint transform of log-returns. equation/transform.py explains it, and is the reference. */
#include "arguments.h"
#include "complex.h"

enum { V0, KAPPA, THETA, SIGMA, RHO, PARAMETERS };
enum { BLOCK = 32 };

/* At a block of points z: the coefficient of v, and the level that kappa theta multiplies. */
typedef struct {
    double z[2][BLOCK], slope[2][BLOCK], level[2][BLOCK];
} Points;

/* Takes them back through one period. kappa is at `least` this, and a trace keeps divisors from 0. */
VECTORISED static void go_back(const double *heston, double least, double length, double weight, double tilt,
                               Points *restrict p)
{
    const double kappa = fmax(heston[KAPPA], least), trace = least * least * least, sigma = heston[SIGMA], rho = heston[RHO];
    for (int k = 0; k < BLOCK; k++) {
        Complex power = {tilt + weight * p->z[0][k], weight * p->z[1][k]};
        Complex source = times(power, shifted(1, scaled(-1, power))), damping = shifted(kappa, scaled(-rho * sigma, power));
        Complex cross = shifted(sigma - 2 * kappa * rho, scaled(-sigma * (1 - rho * rho), power));
        Complex root = square_root(shifted(kappa * kappa + trace, scaled(sigma, times(power, cross))));
        double sign = squared_size(source) == 0 && damping.re < 0 ? -1 : 1;
        root = scaled(sign, root);
        Complex limit = scaled(-1, times(source, inverse(plus(damping, root))));
        Complex decayed = exponential_less_one(scaled(-length, root));
        Complex gap = minus((Complex){p->slope[0][k], p->slope[1][k]}, limit);
        Complex spanned = scaled(-1, times(gap, times(decayed, inverse(root))));
        Complex y = shifted(trace, scaled(-sigma * sigma / 2, spanned));
        Complex level = plus(scaled(length, limit), times(spanned, times(logarithm_of_one_plus(y), inverse(y))));
        Complex change = times(times(gap, minus(decayed, y)), inverse(shifted(1, y)));
        p->slope[0][k] += change.re, p->slope[1][k] += change.im;
        p->level[0][k] += level.re, p->level[1][k] += level.im;
    }
}

/* (least, heston, lengths, weights, tilts[line, period], z[point, 2], logs[line, point, 2]) */
PyObject *transform_returns(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double least = next_number(&a);
    const double *heston = next_array(&a, "heston", DOUBLES, 1, SHAPE(PARAMETERS));
    Py_ssize_t periods[] = {ANY}, points[] = {ANY, 2};
    const double *lengths = next_array(&a, "lengths", DOUBLES, 1, periods);
    const double *weights = next_array(&a, "weights", DOUBLES, 1, periods);
    Py_ssize_t lines[] = {ANY, periods[0]};
    const double *tilts = next_array(&a, "tilts", DOUBLES, 2, lines), *z = next_array(&a, "z", DOUBLES, 2, points);
    double *logs = next_array(&a, "logs", OUTPUT, 3, SHAPE(lines[0], points[0], 2));
    if (!a.failed) {
        Py_BEGIN_ALLOW_THREADS
        for (Size line = 0; line < lines[0]; line++)
            for (Size first = 0; first < points[0]; first += BLOCK) {
                Size count = points[0] - first < BLOCK ? points[0] - first : BLOCK;
                Points p = {0};
                for (Size k = 0; k < 2 * count; k++)
                    p.z[k % 2][k / 2] = z[2 * first + k];
                for (Size period = periods[0] - 1; period >= 0; period--)
                    go_back(heston, least, lengths[period], weights[period], tilts[line * periods[0] + period], &p);
                for (Size k = 0; k < 2 * count; k++)
                    logs[2 * (line * points[0] + first) + k] =
                        heston[KAPPA] * heston[THETA] * p.level[k % 2][k / 2] + heston[V0] * p.slope[k % 2][k / 2];
            }
        Py_END_ALLOW_THREADS
    }
    return close_arguments(&a, DONE);
}
