/* Complex arithmetic without branches, so that loops over it become vector instructions.
 * C's own complex type checks for infinities in every product, and MSVC lacks it. */
#pragma once

#include "elementary.h"

/* Below this exponent a term cannot matter, and its products could become slow subnormal numbers. */
#define LEAST_EXPONENT (-200.0)

typedef struct {
    double re, im;
} Complex;

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex scaled(double a, Complex b) { return (Complex){a * b.re, a * b.im}; }
INLINE Complex shifted(double a, Complex b) { return (Complex){a + b.re, b.im}; }
INLINE double squared_size(Complex a) { return a.re * a.re + a.im * a.im; }

INLINE Complex times(Complex a, Complex b)
{
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Complex inverse(Complex a) { return scaled(1 / squared_size(a), (Complex){a.re, -a.im}); }

INLINE Complex either(int first, Complex a, Complex b)
{
    return (Complex){first ? a.re : b.re, first ? a.im : b.im};
}

INLINE Complex square_root(Complex a)
{
    double large = sqrt((sqrt(squared_size(a)) + fabs(a.re)) / 2), small = fabs(a.im) / (2 * large);
    return (Complex){a.re >= 0 ? large : small, copysign(a.re >= 0 ? small : large, a.im)};
}

INLINE double tamed(double exponent) { return exponent < LEAST_EXPONENT ? LEAST_EXPONENT : exponent; }

INLINE Complex exponential(Complex a)
{
    Turn turn = turn_by(a.im);
    return scaled(real_exp(tamed(a.re)), (Complex){turn.cosine, turn.sine});
}

/* e^a - 1, accurate for small a. */
INLINE Complex exponential_less_one(Complex a)
{
    Turn half = turn_by(a.im / 2);
    double grown = real_expm1(tamed(a.re)), versine = 2 * half.sine * half.sine;
    return (Complex){grown * (1 - versine) - versine, (1 + grown) * 2 * half.sine * half.cosine};
}

/* ln(1 + a), accurate for small a. */
INLINE Complex logarithm_of_one_plus(Complex a)
{
    return (Complex){real_log1p(2 * a.re + squared_size(a)) / 2, real_atan2(a.im, 1 + a.re)};
}
