/* The shared matrix product. */
#include "dense.h"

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
