/* Elementary functions without branches or calls, so that any compiler can make vector loops of them.
 * The vector forms of the C library exist only for GCC with glibc on x86.
 *
 * Each reduces its argument, and sums a Taylor series to below round-off. They err by a few units
 * in the last place, and need IEEE arithmetic: no -ffast-math. */
#pragma once

#include "dense.h"

#include <math.h>
#include <string.h>

#define PI 3.14159265358979323846
/* Adding this rounds to a whole number, which then stands in the lowest bits. */
#define ROUNDER 0x1.8p52
/* ln 2 and pi / 2 in parts, the first of which are short enough for exact multiples. */
#define LN_2_HIGH 0x1.62e42fp-1
#define LN_2_LOW 0x1.df473de6af279p-26
#define HALF_PI_HIGH 0x1.921fb5p0
#define HALF_PI_MIDDLE 0x1.110b46p-26
#define HALF_PI_LOW 0x1.1a62633145c07p-54

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* The polynomial with an even `count` of coefficients, as two halves that do not wait for each other. */
INLINE double series(double x, int count, const double *coefficients)
{
    double even = coefficients[count - 2], odd = coefficients[count - 1], square = x * x;
    UNROLLED for (int k = count - 4; k >= 0; k -= 2) {
        even = even * square + coefficients[k];
        odd = odd * square + coefficients[k + 1];
    }
    return even + x * odd;
}

/* e^x = power (1 + rest), with a power of 2. For x from -700 on; it overflows to infinity. */
typedef struct {
    double power, rest;
} Exponential;

INLINE Exponential split_exponential(double x)
{
    static const double terms[] = {1.0 / 2,       1.0 / 6,        1.0 / 24,        1.0 / 120,
                                   1.0 / 720,     1.0 / 5040,     1.0 / 40320,     1.0 / 362880,
                                   1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    x = x > 710 ? 710 : x;
    double rounded = x * (1 / (LN_2_HIGH + LN_2_LOW)) + ROUNDER, doublings = rounded - ROUNDER;
    double r = x - doublings * LN_2_HIGH - doublings * LN_2_LOW;
    return (Exponential){from_bits((bits_of(rounded) + 1023) << 52), r + r * r * series(r, 12, terms)};
}

INLINE double real_exp(double x)
{
    Exponential e = split_exponential(x);
    return e.power * (1 + e.rest);
}

INLINE double real_expm1(double x)
{
    Exponential e = split_exponential(x);
    return e.power * e.rest + (e.power - 1);
}

typedef struct {
    double sine, cosine;
} Turn;

/* Beyond 1e8 the error grows as the angle's own rounding does. The results stay finite. */
INLINE Turn turn_by(double angle)
{
    static const double of_sine[] = {-1.0 / 6,        1.0 / 120,        -1.0 / 5040,          1.0 / 362880,
                                     -1.0 / 39916800, 1.0 / 6227020800, -1.0 / 1307674368000, 1.0 / 355687428096000};
    static const double of_cosine[] = {-1.0 / 2,       1.0 / 24,        -1.0 / 720,         1.0 / 40320,
                                       -1.0 / 3628800, 1.0 / 479001600, -1.0 / 87178291200, 1.0 / 20922789888000};
    double rounded = angle * (2 / PI) + ROUNDER, quarters = rounded - ROUNDER;
    double r = angle - quarters * HALF_PI_HIGH - quarters * HALF_PI_MIDDLE - quarters * HALF_PI_LOW;
    r = r > 1 ? 1 : r;
    r = r < -1 ? -1 : r;
    double square = r * r;
    uint64_t sine = bits_of(r + r * square * series(square, 8, of_sine));
    uint64_t cosine = bits_of(1 + square * series(square, 8, of_cosine));
    /* An odd number of quarter turns swaps the two, and the number's second bit gives the signs.
     * The mask is minus the lowest bit, in a form that GCC 16 does not make a scalar truth value. */
    uint64_t count = bits_of(rounded), swap = (sine ^ cosine) & ((count & 2) - (count & 3));
    return (Turn){from_bits(sine ^ swap ^ ((count & 2) << 62)), from_bits(cosine ^ swap ^ (((count + 1) & 2) << 62))};
}

/* For x above -1. With 1 + x = 2^k m and s = (m - 1) / (m + 1), ln m is twice the series of artanh s. */
INLINE double real_log1p(double x)
{
    static const double terms[] = {2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,  2.0 / 11,
                                   2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19, 2.0 / 21};
    /* m is between the root of 1 / 2 and the root of 2. */
    uint64_t exponent = bits_of((1 + x) * 1.4142135623730951) >> 52;
    double k = from_bits(bits_of(ROUNDER) + exponent) - (ROUNDER + 1023), scale = from_bits((2046 - exponent) << 52);
    double excess = x * scale + (scale - 1), s = excess / (2 + excess);
    return k * LN_2_HIGH + (2 * s + (s * s * s * series(s * s, 10, terms) + k * LN_2_LOW));
}

/* Not for the origin. The angle is measured from the nearest multiple of pi / 8. */
INLINE double real_atan2(double y, double x)
{
    static const double terms[] = {-1.0 / 3, 1.0 / 5,   -1.0 / 7, 1.0 / 9,   -1.0 / 11,
                                   1.0 / 13, -1.0 / 15, 1.0 / 17, -1.0 / 19, 1.0 / 21};
    int is_steep = fabs(y) > fabs(x);
    double small = is_steep ? fabs(x) : fabs(y), large = is_steep ? fabs(y) : fabs(x);
    double eighths = (small > 0.1989 * large ? 1.0 : 0.0) + (small > 0.6682 * large ? 1.0 : 0.0);
    double tangent = eighths == 2 ? 1 : eighths * 0.41421356237309505;
    double z = (small - tangent * large) / (large + tangent * small);
    double angle = eighths * (PI / 8) + (z + z * z * z * series(z * z, 10, terms));
    angle = is_steep ? PI / 2 - angle : angle;
    return copysign(x < 0 ? PI - angle : angle, y);
}
