/* The filter of packtwin.h: a Rao-Blackwellised particle filter in single precision. Its model is in packtwin_model.c.
 *
 * A particle is one story of what has switched: where the SoC was at the start or after a sleep, whether the battery
 * was then at rest, in use or freshly charged, and for a linear model the path of its regimes. Given that story, the
 * SoC, the capacity, the sensor's offset and the model's own errors are a Gaussian, which a Kalman filter follows.
 *
 * Each call counts charge. At the end of a window, its correction is cut into jobs of about the same cost, and a call
 * does only so many of them. The sections below go from the arithmetic up to the public functions.
 */
#include <math.h>

#include "packtwin.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "packtwin needs NaN and ordered sums: compile it without -ffast-math"
#endif

#define MODEL packtwin_model
#define TUNING packtwin_model.tuning

#define HOUR_S 3600.0f
#define DAY_S 86400.0f
#define YEAR_S 3.2e7f

/* ==== Arithmetic ====
 *
 * The exponential and the logarithm are written out. They then have a bounded cost, and round alike on every machine.
 */

typedef union {
    float number;
    unsigned bits;
} word;

typedef char words_have_32_bits[sizeof(float) == 4 && sizeof(unsigned) == 4 ? 1 : -1];

static float square(float x) { return x * x; }
static float lesser(float x, float y) { return x < y ? x : y; }
static float greater(float x, float y) { return x > y ? x : y; }
static float between(float low, float high, float share) { return low + share * (high - low); }
static float root(float x) { return x > 0.0f ? sqrtf(x) : 0.0f; }

/* NaN gives the least. */
static float clamp(float x, float least, float most) { return lesser(greater(x, least), most); }

/* False for NaN. */
static int within(float x, float least, float most) { return x >= least && x <= most; }

static float exponential(float x)
{
    word power;
    float rest, tail;
    int halvings;

    if (!(x > -40.0f)) {
        return 0.0f;
    }
    x = lesser(x, 40.0f);
    halvings = (int)(x * 1.442695f + 64.5f) - 64;
    rest = x - (float)halvings * 0.6931472f;
    power.bits = (unsigned)(halvings + 127) << 23;
    tail = 0.1666667f + rest * (0.04191753f + rest * 0.008333333f);
    return power.number * (1.0f + rest * (1.0f + rest * (0.5f + rest * tail)));
}

/* Of a positive number. */
static float logarithm(float x)
{
    word fraction;
    float ratio, ratio2, series;
    int doublings;

    fraction.number = x;
    doublings = (int)(((fraction.bits & 0x7fffffffu) + 0x004afb0du) >> 23) - 127; /* which leaves 0.71 to 1.41 */
    fraction.bits -= (unsigned)doublings << 23;
    ratio = (fraction.number - 1.0f) / (fraction.number + 1.0f);
    ratio2 = ratio * ratio;
    series = 2.0f + ratio2 * (0.6666667f + ratio2 * (0.4f + ratio2 * 0.2857143f));
    return (float)doublings * 0.6931472f + ratio * series;
}

/* Kahan's summation: no step is too small to count. */
static void add_exactly(float *total, float *lost, float step)
{
    const float whole = step + *lost, sum = *total + whole;

    *lost = whole - (sum - *total);
    *total = sum;
}

static void add(packtwin_sum *sum, float step) { add_exactly(&sum->total, &sum->lost, step); }

/* From 0 to just under 1, by a linear congruential generator. */
static float uniform(packtwin_state *state)
{
    state->random = state->random * 1664525u + 1013904223u;
    return (float)(state->random >> 8) * (1.0f / 16777216.0f);
}
