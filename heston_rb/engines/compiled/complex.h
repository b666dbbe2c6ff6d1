/* Complex arithmetic without branches, so that loops over it become vector instructions.
 * C's own complex type checks for infinities in every product, and MSVC lacks it. */
#pragma once

#include "dense.h"

#include <math.h>

/* glibc has vector forms of these functions. Its header offers them only with -ffast-math. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && \
    __GLIBC__ * 100 + __GLIBC_MINOR__ >= 235
#define VECTOR_FORM(name) __asm__(#name) __attribute__((const, nothrow, simd("notinbranch")))
double real_exp(double) VECTOR_FORM(exp);
double real_log(double) VECTOR_FORM(log);
double real_expm1(double) VECTOR_FORM(expm1);
double real_log1p(double) VECTOR_FORM(log1p);
double real_sin(double) VECTOR_FORM(sin);
double real_cos(double) VECTOR_FORM(cos);
double real_atan2(double, double) VECTOR_FORM(atan2);
#else
#define real_exp exp
#define real_log log
#define real_expm1 expm1
#define real_log1p log1p
#define real_sin sin
#define real_cos cos
#define real_atan2 atan2
#endif

/* Below this exponent a term cannot matter, and the vector forms would take their slow path. */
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

/* The angle of a negligible term is replaced, because huge angles are slow to reduce. */
INLINE Complex tamed(Complex a) { return either(a.re < LEAST_EXPONENT, (Complex){LEAST_EXPONENT, 0}, a); }

INLINE Complex exponential(Complex a)
{
    Complex z = tamed(a);
    return scaled(real_exp(z.re), (Complex){real_cos(z.im), real_sin(z.im)});
}

/* e^a - 1, accurate for small a. */
INLINE Complex exponential_less_one(Complex a)
{
    Complex z = tamed(a);
    double grown = real_expm1(z.re), sine = real_sin(z.im / 2), cosine = real_cos(z.im / 2);
    double versine = 2 * sine * sine;
    return (Complex){grown * (1 - versine) - versine, (1 + grown) * 2 * sine * cosine};
}

/* ln(1 + a), accurate for small a. */
INLINE Complex logarithm_of_one_plus(Complex a)
{
    return (Complex){real_log1p(2 * a.re + squared_size(a)) / 2, real_atan2(a.im, 1 + a.re)};
}
