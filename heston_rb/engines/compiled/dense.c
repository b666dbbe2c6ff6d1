/* The shared matrix product, and Lagrange interpolation on any nodes. */
#include "arguments.h"
#include "dense.h"

enum { MOST_POINTS = 8, MOST_ORDERS = 4 };

VECTORISED static void multiply_any(Size rows, Size columns, Size depth, const double *a,
                                    Size a_stride, const double *b, Size b_stride, double *c,
                                    Size c_stride, Update update)
{
    multiply_inline(rows, columns, depth, a, a_stride, b, b_stride, c, c_stride, update);
}

void multiply(Size rows, Size columns, Size depth, const double *a, Size a_stride, const double *b,
              Size b_stride, double *c, Size c_stride, Update update)
{
    multiply_any(rows, columns, depth, a, a_stride, b, b_stride, c, c_stride, update);
}

/* The Lagrange polynomial of node j at `at` and its derivatives, one linear factor at a time. */
INLINE void lagrange(const double *nodes, Size points, Size j, double at, Size orders, double *values)
{
    double scale = 1;
    for (Size d = 0; d < orders; d++)
        values[d] = d == 0;
    for (Size k = 0; k < points; k++) {
        if (k == j)
            continue;
        for (Size d = orders - 1; d > 0; d--)
            values[d] = values[d] * (at - nodes[k]) + d * values[d - 1];
        values[0] *= at - nodes[k];
        scale *= nodes[j] - nodes[k];
    }
    for (Size d = 0; d < orders; d++)
        values[d] /= scale;
}

/* (nodes, at, first, weights): fills weights[d][i][j], the share of node first[i] + j in the d-th
 * derivative at at[i]. */
PyObject *lagrange_weights(PyObject *module, PyObject *items)
{
    Arguments arguments;
    open_arguments(&arguments, items);
    Py_ssize_t node_count = ANY, count = ANY;
    const double *nodes = next_array(&arguments, "nodes", DOUBLES, 1, &node_count);
    const double *at = next_array(&arguments, "at", DOUBLES, 1, &count);
    const Py_ssize_t *first = next_array(&arguments, "first", INDICES, 1, &count);
    Py_ssize_t shape[] = {ANY, count, ANY};
    double *weights = next_array(&arguments, "weights", OUTPUT, 3, shape);
    Size orders = shape[0], points = shape[2];
    require(&arguments, orders >= 1 && orders <= MOST_ORDERS && points <= MOST_POINTS,
            "the stencil is too large");
    require_indices(&arguments, first, count, node_count - points + 1);
    if (!arguments.failed) {
        for (Size i = 0; i < count; i++)
            for (Size j = 0; j < points; j++) {
                double values[MOST_ORDERS];
                if (orders == 1)
                    lagrange(nodes + first[i], points, j, at[i], 1, values);
                else
                    lagrange(nodes + first[i], points, j, at[i], orders, values);
                for (Size d = 0; d < orders; d++)
                    weights[(d * count + i) * points + j] = values[d];
            }
    }
    return close_arguments(&arguments, DONE);
}
