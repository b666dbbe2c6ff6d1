/* Lewis's integral on a bent contour. fourier/contour.py explains it, and is the reference.
 * Rows with equal parameters, maturity and contour share the characteristic function. */
#include "arguments.h"
#include "complex.h"
#include "valuation.h"

#include <float.h>
#include <stdlib.h>
#include <string.h>

enum { V0, KAPPA, THETA, SIGMA, RHO, PARAMETERS };
enum { NO_DERIVATIVES, FIRST_DERIVATIVES, ALL_DERIVATIVES };
/* Nodes are evaluated a block at a time. The slopes are those from D_X on. */
enum { BLOCK = 16, SLOPES = ALL_FIELDS - D_X };

/* The constants of fourier/contour.py, which passes them in. */
typedef struct {
    double angle, radius, farthest, halvings, gamma_tolerance, wrong_side_growth;
    double negligible, full_accuracy, least_kappa, series_radius, step, tolerance;
} Rule;

typedef struct {
    Size set, row;
    double maturity, angle, x;
    int digital;
    /* Trapezoidal sums by Valuation field, and of the terms' magnitudes for the value and for D_XX. */
    double sums[ALL_FIELDS], magnitude, gamma_magnitude;
    double last_value, last_gamma, change, gamma_change;
    int value_settled, gamma_settled;
} Row;

/* At a block of nodes, the integrand is factor e^(exponent + by_x x). */
typedef struct {
    double exponent[2][BLOCK], by_x[2][BLOCK], factor[2][BLOCK], slopes[SLOPES][2][BLOCK];
} Nodes;

INLINE void put(double target[2][BLOCK], int k, Complex value) { target[0][k] = value.re, target[1][k] = value.im; }
INLINE Complex get(const double source[2][BLOCK], int k) { return (Complex){source[0][k], source[1][k]}; }

/* The pieces of ln phi(u - i/2) = kappa theta level + v0 b, named as in characteristic.py. */
typedef struct {
    Complex a, beta, over_d, over_sum, r, e, over_shifted, ratio, ratio_slope, b, level, decay;
} Pieces;

/* The derivative of ln phi through beta and sigma. */
INLINE Complex through(const Pieces *p, const double *heston, double maturity, Complex d_beta, double d_sigma)
{
    double sigma = heston[SIGMA];
    Complex d_d = times(plus(times(p->beta, d_beta), scaled(sigma * d_sigma, p->a)), p->over_d);
    Complex d_r = scaled(-1, times(times(p->r, plus(d_beta, d_d)), p->over_sum));
    Complex d_e = times(times(minus(scaled(maturity, p->decay), p->e), d_d), p->over_d);
    Complex d_y = plus(scaled(sigma * d_sigma, times(p->r, p->e)),
                       scaled(sigma * sigma / 2, plus(times(d_r, p->e), times(p->r, d_e))));
    Complex d_b = times(minus(scaled(-0.5, times(p->a, d_e)), times(p->b, d_y)), p->over_shifted);
    Complex d_product = plus(times(d_e, p->ratio), times(times(p->e, p->ratio_slope), d_y));
    Complex d_level = minus(times(d_r, shifted(maturity, scaled(-1, times(p->e, p->ratio)))), times(p->r, d_product));
    return plus(scaled(heston[KAPPA] * heston[THETA], d_level), scaled(heston[V0], d_b));
}

/* The integrand at the nodes y = start + k step. `derivatives` must be a constant. */
INLINE void evaluate(const double *given, const Row *row, const Rule *rule, double start, double step,
                     int derivatives, Nodes *restrict nodes)
{
    const double heston[] = {given[V0], fmax(given[KAPPA], rule->least_kappa), given[THETA], given[SIGMA], given[RHO]};
    double v0 = heston[V0], kappa = heston[KAPPA], theta = heston[THETA], sigma = heston[SIGMA];
    double rho = heston[RHO], maturity = row->maturity, sine = sin(row->angle), cosine = cos(row->angle);
    double radius = rule->radius, series_limit = rule->series_radius * rule->series_radius;
    for (int k = 0; k < BLOCK; k++) {
        double grown = real_exp(start + k * step);
        double sinh_y = (grown - 1 / grown) / 2, cosh_y = (grown + 1 / grown) / 2;
        Complex u = {radius * sinh_y * cosine, radius * (cosh_y - 1) * sine};
        Complex du = {radius * cosh_y * cosine, radius * sinh_y * sine}, spin = {0.5 - u.im, u.re};

        Pieces p;
        p.a = shifted(0.25, times(u, u));
        p.beta = shifted(kappa, scaled(-rho * sigma, spin));
        Complex inner = shifted(sigma - 2 * kappa * rho, scaled(-sigma * (1 - rho * rho), spin));
        Complex d = square_root(shifted(kappa * kappa, scaled(sigma, times(spin, inner))));
        p.over_d = inverse(d);
        p.over_sum = inverse(plus(p.beta, d));
        p.r = scaled(-1, times(p.a, p.over_sum));
        Complex decayed = exponential_less_one(scaled(-maturity, d));
        p.e = scaled(-1, times(decayed, p.over_d));
        Complex y = scaled(sigma * sigma / 2, times(p.r, p.e));
        p.over_shifted = inverse(shifted(1, y));
        int tiny = squared_size(y) < series_limit;
        Complex over_y = inverse(either(tiny, (Complex){1, 0}, y));
        Complex series = shifted(1, times(y, shifted(-0.5, scaled(1.0 / 3, y))));
        /* A blend: a choice would put the logarithm in a branch, and stop the loop being vectorised. */
        double share = tiny;
        p.ratio = plus(scaled(share, series), scaled(1 - share, times(logarithm_of_one_plus(y), over_y)));
        p.b = scaled(-0.5, times(times(p.a, p.e), p.over_shifted));
        p.level = times(p.r, shifted(maturity, scaled(-1, times(p.e, p.ratio))));

        put(nodes->exponent, k, plus(scaled(kappa * theta, p.level), scaled(v0, p.b)));
        put(nodes->by_x, k, spin);
        put(nodes->factor, k, scaled(-1 / PI, times(du, inverse(p.a))));
        if (!derivatives)
            continue;
        p.decay = shifted(1, decayed);
        p.ratio_slope = either(tiny, shifted(-0.5, scaled(2.0 / 3, y)), times(minus(p.over_shifted, p.ratio), over_y));
        Complex b_slope = scaled(-0.5, times(times(p.a, p.decay), times(p.over_shifted, p.over_shifted)));
#define SLOPE(field, value) put(nodes->slopes[field - D_X], k, value)
        SLOPE(D_X, spin);
        SLOPE(D_XX, times(spin, spin));
        SLOPE(D_V0, p.b);
        SLOPE(D_KAPPA, plus(scaled(theta, p.level), through(&p, heston, maturity, (Complex){1, 0}, 0)));
        SLOPE(D_THETA, scaled(kappa, p.level));
        SLOPE(D_SIGMA, through(&p, heston, maturity, scaled(-rho, spin), 1));
        SLOPE(D_RHO, through(&p, heston, maturity, scaled(-sigma, spin), 0));
        SLOPE(D_RATE, ((Complex){0, 0}));
        SLOPE(D_MATURITY, plus(scaled(kappa * theta, p.b), scaled(v0, b_slope)));
#undef SLOPE
    }
}

/* Adds a block of terms to a row's sums. Returns the size of the last term, gamma's if wanted. */
INLINE double accumulate(const Nodes *restrict nodes, const double *weights, int derivatives, Row *row)
{
    double re[BLOCK], im[BLOCK], sizes[BLOCK], x = row->x, digital = row->digital;
    for (int k = 0; k < BLOCK; k++) {
        Complex by_x = get(nodes->by_x, k);
        Complex term = times(exponential(plus(get(nodes->exponent, k), scaled(x, by_x))), get(nodes->factor, k));
        term = minus(term, scaled(digital, times(term, by_x)));
        re[k] = term.re, im[k] = term.im, sizes[k] = fabs(term.re);
    }
    double last = fabs(re[BLOCK - 1]) + fabs(im[BLOCK - 1]);
    row->sums[VALUE] += dot(re, weights, BLOCK);
    row->magnitude += dot(sizes, weights, BLOCK);
    if (!derivatives)
        return last;
    for (int k = 0; k < BLOCK; k++) {
        sizes[k] *= squared_size(get(nodes->by_x, k));
        re[k] *= weights[k], im[k] *= weights[k];
    }
    row->gamma_magnitude += dot(sizes, weights, BLOCK);
    for (int slope = 0; slope < SLOPES; slope++)
        row->sums[D_X + slope] += dot(re, nodes->slopes[slope][0], BLOCK) - dot(im, nodes->slopes[slope][1], BLOCK);
    return last * (1 + squared_size(get(nodes->by_x, BLOCK - 1)));
}

/* Adds the nodes start + k step, with this weight, for as long as any row's terms matter or up to
 * `reach`. Returns where it stopped. */
VECTORISED static double add_nodes(const Rule *rule, const double *heston, Row *rows, Size count, int derivatives,
                                   double start, double step, double weight, double reach, double negligible)
{
    Nodes nodes;
    double weights[BLOCK];
    for (Size block = 0;; block++) {
        double first = start + block * BLOCK * step, last = first + (BLOCK - 1) * step;
        int alive = 0;
        for (int k = 0; k < BLOCK; k++)
            weights[k] = first + k * step == 0 ? weight / 2 : weight;
        if (derivatives)
            evaluate(heston, rows, rule, first, step, 1, &nodes);
        else
            evaluate(heston, rows, rule, first, step, 0, &nodes);
        for (Row *row = rows; row < rows + count; row++)
            if (!(row->value_settled && row->gamma_settled))
                alive |= accumulate(&nodes, weights, derivatives, row) > negligible;
        if (last >= reach || (negligible && !alive))
            return last;
    }
}

/* Halves the step until every row's sum has settled, or the halvings run out. */
static void integrate_group(const Rule *rule, const double *heston, Row *rows, Size count, int derivatives)
{
    double step = rule->step, negligible = rule->negligible * rule->tolerance;
    double reach = add_nodes(rule, heston, rows, count, derivatives, 0, step, step, rule->farthest, negligible);
    Size open = count;
    for (int halving = 0; halving < rule->halvings && open; halving++, step /= 2) {
        for (Row *row = rows; row < rows + count; row++) {
            if (row->value_settled && row->gamma_settled)
                continue;
            row->last_value = row->sums[VALUE], row->last_gamma = row->sums[D_XX];
            for (int field = 0; field < ALL_FIELDS; field++)
                row->sums[field] /= 2;
            row->magnitude /= 2, row->gamma_magnitude /= 2;
        }
        add_nodes(rule, heston, rows, count, derivatives, step / 2, step, step / 2, reach - step, 0);
        for (Row *row = rows; row < rows + count; row++) {
            if (row->value_settled && row->gamma_settled)
                continue;
            double gamma = row->sums[D_XX], allowed = fmax(rule->gamma_tolerance, rule->tolerance) * (1 + fabs(gamma));
            row->change = fabs(row->sums[VALUE] - row->last_value);
            row->value_settled = row->change <= rule->tolerance + rule->full_accuracy * row->magnitude;
            row->gamma_change = fabs(gamma - row->last_gamma) + DBL_EPSILON * row->gamma_magnitude;
            row->gamma_settled = derivatives != ALL_DERIVATIVES || row->gamma_change <= allowed;
            open -= row->value_settled && row->gamma_settled;
        }
    }
}

/* contour_angles for one row. */
static double contour_angle(const Rule *rule, const double *heston, double maturity, double x, int other_side)
{
    double side = x < 0 ? -1 : 1, variance = heston[V0] + heston[KAPPA] * heston[THETA] * maturity;
    if (side * (heston[SIGMA] * x - heston[RHO] * variance) >= 0)
        return side * rule->angle;
    if (!other_side)
        return side * fmin(rule->angle, acos(fabs(heston[RHO])) / 2);
    double kappa = fmax(heston[KAPPA], rule->least_kappa), memory = -expm1(-kappa * maturity) / kappa;
    double deviation = sqrt(heston[V0] * memory + heston[THETA] * fmax(maturity - memory, 0));
    return -side * fmin(rule->angle, rule->wrong_side_growth * deviation / (fabs(x) + 1e-300));
}

static int by_group(const void *first, const void *second)
{
    const Row *a = first, *b = second;
    if (a->set != b->set)
        return a->set < b->set ? -1 : 1;
    if (a->maturity != b->maturity)
        return a->maturity < b->maturity ? -1 : 1;
    return (a->angle > b->angle) - (a->angle < b->angle);
}

/* Returns whether the row is within the tolerance, with any derivatives that are wanted. */
static int write_row(const Rule *rule, const Row *row, Size fields, Size count, double *out)
{
    for (Size field = 0; field < fields; field++)
        out[field * count] = field >= D_X && row->gamma_settled ? row->sums[field] : NAN;
    /* Halving the step squares the error, so a sum that has settled to round-off is left with that. */
    int exact = row->change <= rule->full_accuracy * (1 + row->magnitude);
    double tail = rule->negligible * rule->tolerance;
    out[VALUE * count] = 1 + row->sums[VALUE];
    out[ESTIMATE * count] = 2 * DBL_EPSILON * (1 + row->magnitude) * (2 + fabs(row->x)) + tail + (exact ? 0 : row->change);
    if (fields > PLAIN_FIELDS)
        out[CONVEXITY_ESTIMATE * count] = row->gamma_change;
    return out[ESTIMATE * count] <= rule->tolerance && (fields == PLAIN_FIELDS || !isnan(out[D_X * count]));
}

/* (the numbers of a Rule, derivatives, other_side, sets, index, maturity, x, digital, table):
 * returns 1 unless every row has settled. */
PyObject *integrate(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Rule rule;
    rule.angle = next_number(&a), rule.radius = next_number(&a), rule.farthest = next_number(&a);
    rule.halvings = next_number(&a), rule.gamma_tolerance = next_number(&a);
    rule.wrong_side_growth = next_number(&a), rule.negligible = next_number(&a);
    rule.full_accuracy = next_number(&a), rule.least_kappa = next_number(&a);
    rule.series_radius = next_number(&a), rule.step = next_number(&a), rule.tolerance = next_number(&a);
    int derivatives = (int)next_number(&a), other_side = (int)next_number(&a);
    require(&a, rule.step >= 1e-3 && rule.farthest <= 100 && rule.halvings <= 16, "the rule would not end");
    Py_ssize_t set_shape[] = {ANY, PARAMETERS}, count = ANY, fields = derivatives ? ALL_FIELDS : PLAIN_FIELDS;
    const double *sets = next_array(&a, "sets", DOUBLES, 2, set_shape);
    const Py_ssize_t *index = next_array(&a, "index", INDICES, 1, &count);
    require_indices(&a, index, count, set_shape[0]);
    const double *maturity = next_array(&a, "maturity", DOUBLES, 1, &count);
    const double *x = next_array(&a, "x", DOUBLES, 1, &count);
    const unsigned char *digital = next_array(&a, "digital", FLAGS, 1, &count);
    double *table = next_array(&a, "table", OUTPUT, 2, SHAPE(fields, count));
    Row *rows = a.failed ? NULL : calloc(count + 1, sizeof(Row));
    if (!rows)
        return close_arguments(&a, OUT_OF_MEMORY);

    int settled = 1;
    Py_BEGIN_ALLOW_THREADS
    for (Size i = 0; i < count; i++) {
        rows[i].set = index[i], rows[i].row = i, rows[i].maturity = maturity[i], rows[i].x = x[i];
        rows[i].digital = digital[i] != 0;
        rows[i].angle = contour_angle(&rule, sets + index[i] * PARAMETERS, maturity[i], x[i], other_side);
    }
    qsort(rows, count, sizeof(Row), by_group);
    for (Size first = 0, end = 0; first < count; first = end) {
        for (end = first + 1; end < count && !by_group(rows + first, rows + end);)
            end++;
        integrate_group(&rule, sets + rows[first].set * PARAMETERS, rows + first, end - first, derivatives);
    }
    for (Size i = 0; i < count; i++)
        settled &= write_row(&rule, rows + i, fields, count, table + rows[i].row);
    Py_END_ALLOW_THREADS
    free(rows);
    return close_arguments(&a, !settled);
}
