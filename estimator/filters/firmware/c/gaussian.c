/* ==== A particle's Gaussian ==== */

/* The states that every model has. Its own follow. */
enum {
    SOC,
    PER_CHARGE, /* the SoC in a unit of charge: the model's capacity over the battery's */
    OFFSET,     /* what the current sensor reads too high */
    BIAS,       /* the model's lasting error in the voltage, in its standard deviations */
    OWN_STATES
};

#define STATES PACKTWIN_STATES
#define ENTRIES (STATES * (STATES + 1) / 2)

static int entry(int i, int j) { return i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }
static float variance_of(const packtwin_particle *p, int i) { return p->covariance[i * (i + 3) / 2]; }
static void widen(packtwin_particle *p, int i, float variance) { p->covariance[i * (i + 3) / 2] += variance; }

/* Multiply a state's deviation from its mean. */
static void shrink(packtwin_particle *p, int i, float factor)
{
    int k;

    for (k = 0; k < STATES; k++) {
        p->covariance[entry(i, k)] *= factor;
    }
    p->covariance[entry(i, i)] *= factor;
}

/* Forget a state, and believe this of it. */
static void reset(packtwin_particle *p, int i, float mean, float deviation)
{
    shrink(p, i, 0.0f);
    widen(p, i, square(deviation));
    p->mean[i] = mean;
}

/* The covariance after state i has gained `factor` times state j. */
static void shear(packtwin_particle *p, int i, int j, float factor)
{
    int k;

    for (k = 0; k < STATES; k++) {
        p->covariance[entry(i, k)] += factor * p->covariance[entry(j, k)];
    }
    widen(p, i, factor * p->covariance[entry(i, j)]);
}

/* Each state decays towards zero and wanders, by itself. */
static void decay(packtwin_particle *p, const float *keep, const float *drift)
{
    float *next = p->covariance;
    int i, j;

    for (i = 0; i < STATES; i++) {
        for (j = 0; j <= i; j++) {
            *next++ *= keep[i] * keep[j];
        }
        next[-1] += drift[i];
        p->mean[i] *= keep[i];
        if (next[-1] < 1e-14f && next[-1] != 0.0f) { /* or it would end in subnormal numbers, which are slow */
            reset(p, i, i == SOC || keep[i] == 1.0f ? p->mean[i] : 0.0f, 0.0f);
        }
    }
}

/* The variance of a sum of the states with these slopes. `crossed` gets its covariance with each state. */
static float project(const packtwin_particle *p, const float *slopes, float *crossed)
{
    const float *next = p->covariance;
    float variance = 0.0f;
    int i, j;

    for (i = 0; i < STATES; i++) {
        float sum = 0.0f;
        for (j = 0; j < i; j++) {
            sum += *next * slopes[j];
            crossed[j] += *next++ * slopes[i];
        }
        crossed[i] = sum + *next++ * slopes[i];
    }
    for (i = 0; i < STATES; i++) {
        variance += slopes[i] * crossed[i];
    }
    return greater(variance, 0.0f);
}

/* The Kalman update, for a residual with this whole variance.
 *
 * A state takes only a part of its correction, or none, where the model `holds` it (Schmidt's filter). The error of a
 * family's curve comes back with each cycle. Were it free, it would seem to average out, and drag the capacity along.
 */
static void update(packtwin_particle *p, const float *crossed, float residual, float variance)
{
    const float *holds = MODEL.holds, precision = 1.0f / variance;
    float *next = p->covariance;
    int i, j;

    for (i = 0; i < STATES; i++) {
        const float gain = crossed[i] * precision, held = gain * holds[i];
        p->mean[i] += (gain - held) * residual;
        for (j = 0; j <= i; j++) {
            *next++ -= (held == 0.0f ? gain : gain - held * holds[j]) * crossed[j];
        }
        next[-1] = greater(next[-1], 0.0f);
    }
}

/* Update by a measurement of one state. Returns the logarithm of its density, but for a constant. */
static float measure(packtwin_particle *p, int i, float value, float noise)
{
    const float residual = value - p->mean[i], variance = variance_of(p, i) + noise;
    float crossed[STATES];
    int k;

    for (k = 0; k < STATES; k++) {
        crossed[k] = p->covariance[entry(i, k)];
    }
    update(p, crossed, residual, variance);
    return -0.5f * (logarithm(variance) + square(residual) / variance);
}

/* The logarithm of a residual's density, but for a constant. It has Student's tails, as the model's errors do. */
static float log_density(float score, float variance)
{
    const float freedom = TUNING.outlier_score;

    return -0.5f * (logarithm(variance) + (freedom + 1.0f) * logarithm(1.0f + score / freedom));
}

/* Update by a voltage, which counts for less if it is an outlier. Returns its squared deviation. */
static float observe(packtwin_particle *p, const float *crossed, float residual_v, float variance)
{
    const float score = square(residual_v) / variance;

    update(p, crossed, residual_v, variance * greater(score / TUNING.outlier_score, 1.0f));
    return score;
}

/* Let one particle stand for both, with their joint mean and covariance. */
static void merge(packtwin_particle *into, const packtwin_particle *other)
{
    const float share = other->weight / (into->weight + other->weight);
    float apart[STATES];
    int i, j, k = 0;

    for (i = 0; i < STATES; i++) {
        apart[i] = other->mean[i] - into->mean[i];
        into->mean[i] += share * apart[i];
        for (j = 0; j <= i; j++, k++) {
            const float spread = (1.0f - share) * apart[i] * apart[j];
            into->covariance[k] += share * (other->covariance[k] - into->covariance[k] + spread);
        }
    }
    into->weight += other->weight;
}

/* The squared distance between two particles, in their standard deviations. */
static float distance(const packtwin_particle *one, const packtwin_particle *other)
{
    float sum = 0.0f;
    int i;

    for (i = 0; i < STATES; i++) {
        sum += square(one->mean[i] - other->mean[i]) / (variance_of(one, i) + variance_of(other, i) + 1e-6f);
    }
    return sum;
}

/* Whether this much charge in a window is more than the sensor's error. */
static int is_working(const packtwin_window *window, float charge)
{
    return fabsf(charge) * HOUR_S > TUNING.resting_c_rate * window->seconds;
}

/* Let a state be a Gauss-Markov process with this deviation, over so many of its lifetimes. */
static void wander(packtwin_state *state, int i, float lifetimes, float deviation)
{
    state->keep[i] = exponential(-lifetimes);
    state->drift[i] = square(deviation) * (1.0f - square(state->keep[i]));
}
