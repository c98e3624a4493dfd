/* ==== The circuit model ====
 *
 * With the C-rate c and its kinetic drive k = asinh(c / kinetic_c_rate), which each RC branch j follows:
 *
 *     surface = soc + shift + sum(lag[j] c[j])
 *     voltage = ocv + hysteresis gap + resistance (1 + gain) sum(R[j] c[j] + K[j] k[j]) + bias
 *
 * The tables are read at the surface and the temperature. All the particles share one circuit, which the sensor's
 * reading drives. Each keeps its own error of the slowest branches, as nobody saw the load before the start.
 */

#define IS_LINEAR 0
#define HAS_SPREAD (PACKTWIN_STATES > 10)
#define UNSEEN_BRANCHES (HAS_SPREAD ? 2 : 3)
#define PATTERNS 3

enum {
    RESISTANCE = OWN_STATES, /* over the model's */
    GAIN,                    /* its passing error */
    HYSTERESIS,              /* from -1 after a discharge to 1 after a charge */
    FIRST_BRANCH,
    /* Only a model with a spread, such as a family, has the rest. */
    SLOW = FIRST_BRANCH + UNSEEN_BRANCHES, /* the further error of the resistance in the slow branches */
    LEVEL,                                 /* how far the whole curve lies above the model's */
    DETAIL,                                /* the part of the curve's shift that the patterns leave */
    FIRST_PATTERN                          /* the main ways in which it is shifted along the SoC */
};

/* An entry of `tables` has these, and then R and K of the series term and of each branch. */
enum { NOISE_V, GAP_V, FIRST_TERM };
/* An entry of `shifts` has these, and then each pattern. */
enum { USUAL_SHIFT, DETAIL_SD, FIRST_SHIFT };

#define CURVE_POINTS 201
#define COLUMNS 41
#define SLOW_S 30.0f        /* a branch with a longer time constant is diffusion, and not charge transfer */
#define KINETIC_SHARE 0.7f  /* the mean slope of the kinetic drive under load, over its slope at rest */
#define SURGE_S 150.0f      /* how long a load differs from its mean */
#define GAIN_PER_K 0.015f   /* the doubt of the resistance, outside the temperatures that were fitted */

/* The tables at one surface SoC, in the closed window. */
typedef struct {
    float rest_v, gap_v, quick_v, slow_v, noise_v;
    float steady_ohm_ah, unseen_ohm_ah[UNSEEN_BRANCHES]; /* slopes against the current */
} reading;

static int term_count(void) { return 2 * (MODEL.branches + 1); }

/* The model's branch whose error is so many states after FIRST_BRANCH. Negative if it has too few. */
static int unseen_branch(int k) { return MODEL.branches - UNSEEN_BRANCHES + k; }

/* The entry before a SoC in a table of so many. `share` gets the way to the next, which may pass the ends. */
static int locate(float soc, int points, float *share)
{
    const float position = soc * (float)(points - 1);
    const int left = (int)clamp(position, 0.0f, (float)(points - 2));

    *share = position - (float)left;
    return left;
}

static float lag_of(const packtwin_state *state, int branch)
{
    const float *lag = MODEL.surface_lag_h + state->row * MODEL.branches + branch;

    return between(lag[0], lag[MODEL.branches], state->row_share);
}

/* Of one quantity in `tables`: an entry, the next along the SoC, and the same two at the next temperature. */
static inline float blend(const float *cold, int width, const float *shares)
{
    const float *warm = cold + COLUMNS * width;

    return shares[0] * cold[0] + shares[1] * cold[width] + shares[2] * warm[0] + shares[3] * warm[width];
}

static void read_tables(const packtwin_state *state, float surface, reading *found)
{
    const int width = FIRST_TERM + term_count();
    const float *terms = state->closed.terms, *cold, *warm, heat = state->row_share;
    const float kinetic_slope = KINETIC_SHARE / MODEL.kinetic_c_rate;
    float right, shares[4];
    int i;

    cold = MODEL.ocv_v + state->row * CURVE_POINTS + locate(surface, CURVE_POINTS, &right);
    warm = cold + CURVE_POINTS;
    found->rest_v = between(between(cold[0], cold[1], right), between(warm[0], warm[1], right), heat);

    cold = MODEL.tables + (state->row * COLUMNS + locate(surface, COLUMNS, &right)) * width;
    right = clamp(right, 0.0f, 1.0f);
    shares[3] = heat * right;
    shares[2] = heat - shares[3];
    shares[1] = right - shares[3];
    shares[0] = 1.0f - heat - shares[1];
    found->noise_v = blend(cold + NOISE_V, width, shares);
    found->gap_v = blend(cold + GAP_V, width, shares);
    found->quick_v = found->slow_v = found->steady_ohm_ah = 0.0f;
    for (i = 0; i < UNSEEN_BRANCHES; i++) {
        found->unseen_ohm_ah[i] = 0.0f;
    }
    for (i = 0; i <= MODEL.branches; i++) {
        const float ohmic = blend(cold + FIRST_TERM + 2 * i, width, shares);
        const float kinetic = blend(cold + FIRST_TERM + 2 * i + 1, width, shares);
        const float volts = ohmic * terms[2 * i] + kinetic * terms[2 * i + 1], slope = ohmic + kinetic * kinetic_slope;
        const int k = i - 1 - unseen_branch(0);
        *(i > 0 && MODEL.time_constants_s[i - 1] > SLOW_S ? &found->slow_v : &found->quick_v) += volts;
        *(i > 0 && k >= 0 ? &found->unseen_ohm_ah[k] : &found->steady_ohm_ah) += slope;
    }
}

/* Move the shared circuit on by a time at constant current. */
static void advance(packtwin_state *state, float seconds, float c_rate)
{
    const float ratio = fabsf(c_rate) / MODEL.kinetic_c_rate, size = logarithm(ratio + root(square(ratio) + 1.0f));
    float *memory = state->memory;
    int j;

    memory[0] = c_rate;
    memory[1] = c_rate < 0.0f ? -size : size;
    for (j = 1; j <= MODEL.branches; j++) {
        const float keep = exponential(-seconds / MODEL.time_constants_s[j - 1]);
        memory[2 * j] = between(memory[0], memory[2 * j], keep);
        memory[2 * j + 1] = between(memory[1], memory[2 * j + 1], keep);
        if (c_rate == 0.0f && fabsf(memory[2 * j]) + fabsf(memory[2 * j + 1]) < 1e-9f) {
            memory[2 * j] = memory[2 * j + 1] = 0.0f;
        }
    }
}

static float lead_of(const packtwin_state *state)
{
    float lead = 0.0f;
    int j;

    for (j = 0; j < MODEL.branches; j++) {
        lead += lag_of(state, j) * state->closed.terms[2 * j + 2];
    }
    return lead;
}

/* The model's noise grows outside the range that it was fitted on. One level serves all the particles: given their
 * own, they would crowd to where the model is quietest. */
static void set_noise(packtwin_state *state, float soc)
{
    const packtwin_window *window = &state->closed;
    const float outside_k = greater(MODEL.coldest_c - state->temperature_c, state->temperature_c - MODEL.warmest_c);
    const float outside = greater(MODEL.lowest_soc - soc, soc - MODEL.highest_soc);
    const float shortness = clamp(MODEL.window_s / (window->seconds + 1e-3f), 1.0f, TUNING.short_windows);
    const float sameness = 1.0f + lesser(state->idle_s / 1800.0f, TUNING.idle_doubt);
    const float load = fabsf(window->terms[0]) + MODEL.load_sd;
    const float unsettled = TUNING.unsettled * exponential(-state->age_s / SLOW_S) * load;
    float sample_v2;
    reading at;

    read_tables(state, soc + lead_of(state), &at);
    state->noise_v = at.noise_v * (1.0f + 0.1f * greater(outside_k, 0.0f) + 10.0f * greater(outside, 0.0f));
    sample_v2 = square(TUNING.sensor_v) + square(TUNING.instant_aliasing * at.steady_ohm_ah) * window->swing;
    state->white_v2 = square(TUNING.white * state->noise_v) * shortness * sameness + sample_v2 / window->readings;
    state->white_v2 += square(unsettled * at.steady_ohm_ah * state->summary.resistance);
    state->drift[GAIN] += square(GAIN_PER_K * greater(outside_k, 0.0f)) * (1.0f - square(state->keep[GAIN]));
}

/* Work out what the particles share in the closed window. Lasting errors have aged by `active_s`. */
static void prepare_model(packtwin_state *state, float active_s)
{
    const packtwin_window *window = &state->closed;
    const float seconds = window->seconds + window->asleep_s, *knots = MODEL.temperatures_c;
    int k;

    for (state->row = 0; state->row < MODEL.temperatures - 2 && state->temperature_c > knots[state->row + 1];) {
        state->row++;
    }
    knots += state->row;
    state->row_share = clamp((state->temperature_c - knots[0]) / (knots[1] - knots[0]), 0.0f, 1.0f);

    wander(state, GAIN, seconds / MODEL.gain_s, MODEL.deviations[GAIN]);
    state->drift[RESISTANCE] = square(TUNING.resistance_walk) * seconds / DAY_S;
    state->drift[HYSTERESIS] = lesser(square(TUNING.hysteresis_walk) * seconds / DAY_S, 0.3f);
    for (k = 0; k < UNSEEN_BRANCHES; k++) {
        const int j = unseen_branch(k);
        state->keep[FIRST_BRANCH + k] = j < 0 ? 0.0f : exponential(-seconds / MODEL.time_constants_s[j]);
    }
#if HAS_SPREAD
    state->drift[SLOW] = state->drift[RESISTANCE];
    wander(state, DETAIL, window->passed / TUNING.detail_soc + active_s / MODEL.bias_s, 1.0f);
    for (k = 0; k < PATTERNS; k++) {
        wander(state, FIRST_PATTERN + k, window->passed / TUNING.pattern_charge, 1.0f);
    }
#else
    (void)active_s;
#endif
    if (window->readings > 0.0f) {
        set_noise(state, clamp(state->summary.soc, 0.0f, 1.0f));
    }
}

/* Carry a particle's own states over the closed window, in which this charge truly flowed. */
static void predict_model(packtwin_state *state, packtwin_particle *p, float charge)
{
    const packtwin_window *window = &state->closed;
    const float sensed = window->sensed_s / (window->seconds + window->asleep_s + 1e-6f);
    const float middle = clamp(p->mean[HYSTERESIS], -1.0f, 1.0f);
    const float reach = lesser(root(3.0f * variance_of(p, HYSTERESIS)), 1.0f) + 1e-3f;
    const float moved = MODEL.hysteresis_rate * charge;
    int k;

    /* The shared circuit was driven by the offset too. */
    for (k = FIRST_BRANCH; k < FIRST_BRANCH + UNSEEN_BRANCHES; k++) {
        const float factor = -sensed * (1.0f - state->keep[k]);
        p->mean[k] += factor * p->mean[OFFSET];
        shear(p, k, OFFSET, factor);
    }
    /* The hysteresis stops at -1 and 1. What has come up against an end is no longer in doubt. */
    p->mean[HYSTERESIS] = middle;
    if (is_working(window, charge)) {
        const float way = moved < 0.0f ? -1.0f : 1.0f, front = lesser(way * middle + reach, 1.0f);
        const float back = way * middle - reach, stopped = clamp(front + fabsf(moved) - 1.0f, 0.0f, front - back);
        p->mean[HYSTERESIS] = clamp(middle + moved - way * 0.5f * stopped, -1.0f, 1.0f);
        shrink(p, HYSTERESIS, 1.0f - stopped / (front - back));
    } else if (variance_of(p, HYSTERESIS) > 1.0f) {
        shrink(p, HYSTERESIS, 1.0f / root(variance_of(p, HYSTERESIS)));
    }
}

/* The load before the start, or in a sleep: people go on much as they have been. */
static float past_load(const packtwin_state *state)
{
    return between(MODEL.load, state->closed.terms[0], TUNING.load_carry);
}

static float past_load_sd(const packtwin_state *state)
{
    return root(square(TUNING.load_spread * MODEL.load_sd) + square(TUNING.load_share * state->closed.terms[0]));
}

/* The lowest SoC (side -1) or the highest (side 1) that could give the closed window's voltage, by bisection. */
static float possible_soc(const packtwin_state *state, float side)
{
    const packtwin_particle *p = &state->particles[0];
    const float resistance = p->mean[RESISTANCE], doubt = root(variance_of(p, RESISTANCE) + variance_of(p, GAIN));
    const float load = greater(-side * past_load(state), 0.0f) + 1.5f * past_load_sd(state);
    float low = 0.0f, high = 1.0f, blur = 0.0f;
    reading at;
    int i, k;

    for (i = 0; i < 6; i++) {
        const float middle = 0.5f * (low + high);
        float overpotential_v, margin_v;
        read_tables(state, middle, &at);
        overpotential_v = at.quick_v + at.slow_v;
        margin_v = at.gap_v + 2.0f * (at.noise_v + doubt * fabsf(overpotential_v) + MODEL.level_sd_v);
        for (k = 0; k < UNSEEN_BRANCHES; k++) {
            margin_v += resistance * load * at.unseen_ohm_ah[k];
        }
        *(at.rest_v + resistance * overpotential_v - side * margin_v < state->closed.voltage_v ? &low : &high) = middle;
    }
    for (i = 0; i < MODEL.branches; i++) {
        blur += fabsf(lag_of(state, i)) * load;
    }
    return clamp((side < 0.0f ? low : high) - lead_of(state) + side * (blur + 2.0f * MODEL.shift_sd), 0.0f, 1.0f);
}

/* Give a particle what a charger leaves, or what an unseen load of at most this length has left. */
static void set_history(const packtwin_state *state, packtwin_particle *p, int charged, float used_s)
{
    const float load = past_load(state), load_sd = past_load_sd(state), size = root(square(load) + square(load_sd));
    const float way = greater(load < 0.0f ? 1.0f - p->mean[SOC] : p->mean[SOC], 0.0f);
    float filled[UNSEEN_BRANCHES];
    int k, other;

    /* A load cannot have lasted longer than it takes to come here from full, or from empty. */
    used_s = lesser(lesser(used_s, MODEL.load_s), HOUR_S * way / (fabsf(load) + 1e-3f));
    if (charged) {
        reset(p, HYSTERESIS, 0.7f, 0.3f);
    } else if (used_s > 0.0f) {
        reset(p, HYSTERESIS, load / size, TUNING.hysteresis_sd);
    } else {
        reset(p, HYSTERESIS, 0.0f, MODEL.deviations[HYSTERESIS]);
    }
    for (k = 0; k < UNSEEN_BRANCHES; k++) {
        const float tau_s = unseen_branch(k) < 0 ? YEAR_S : MODEL.time_constants_s[unseen_branch(k)];
        const float surge = root(lesser(SURGE_S / tau_s, 1.0f)) * lesser(used_s / SURGE_S, 1.0f);
        filled[k] = 1.0f - exponential(-used_s / tau_s);
        reset(p, FIRST_BRANCH + k, filled[k] * load, TUNING.surge_share * size * surge + 0.01f);
    }
    for (k = 0; k < UNSEEN_BRANCHES; k++) {
        for (other = 0; other <= k; other++) {
            p->covariance[entry(FIRST_BRANCH + k, FIRST_BRANCH + other)] += filled[k] * filled[other] * square(load_sd);
        }
    }
}

/* A particle's surface SoC in the middle of the closed window, and its slope against each state. */
static float surface_of(const packtwin_state *state, const packtwin_particle *p, float *slopes)
{
    const float soc = p->mean[SOC] - p->mean[PER_CHARGE] * (state->closed.charge.total - state->closed.charge_so_far);
    float surface = soc + lead_of(state);
    int i;

    for (i = 0; i < STATES; i++) {
        slopes[i] = 0.0f;
    }
    for (i = 0; i < UNSEEN_BRANCHES; i++) {
        slopes[FIRST_BRANCH + i] = unseen_branch(i) < 0 ? 0.0f : lag_of(state, unseen_branch(i));
    }
#if HAS_SPREAD
    {
        const int width = FIRST_SHIFT + PATTERNS;
        float right;
        const float *shifts = MODEL.shifts + width * locate(clamp(soc, 0.0f, 1.0f), COLUMNS, &right);
        surface += between(shifts[USUAL_SHIFT], shifts[USUAL_SHIFT + width], right);
        for (i = DETAIL_SD; i < width; i++) {
            slopes[DETAIL + i - DETAIL_SD] = between(shifts[i], shifts[i + width], right);
        }
    }
#endif
    for (i = FIRST_BRANCH; i < STATES; i++) {
        surface += slopes[i] * p->mean[i];
    }
    slopes[SOC] = 1.0f;
    return surface;
}

/* The voltage that a particle expects at a surface SoC, without its bias. `slopes`, if given, gains those of it. */
static float voltage_at(const packtwin_state *state, const packtwin_particle *p, float surface, float *slopes)
{
    const float *mean = p->mean, factor = mean[RESISTANCE] * (1.0f + mean[GAIN]);
    const float sensed = (state->closed.sensed_s + 1e-6f) / (state->closed.seconds + 1e-6f);
    float slow = 1.0f, level_v = 0.0f, slow_v, overpotential_v;
    reading at;
    int k;

    read_tables(state, surface, &at);
    slow_v = at.slow_v;
    for (k = 0; k < UNSEEN_BRANCHES; k++) {
        slow_v += at.unseen_ohm_ah[k] * mean[FIRST_BRANCH + k];
    }
#if HAS_SPREAD
    slow = greater(1.0f + mean[SLOW], 0.1f);
    level_v = mean[LEVEL];
    if (slopes) {
        slopes[SLOW] += factor * slow_v;
        slopes[LEVEL] += 1.0f;
    }
#endif
    overpotential_v = at.quick_v + slow * slow_v - at.steady_ohm_ah * sensed * mean[OFFSET];
    if (slopes) {
        slopes[OFFSET] -= factor * at.steady_ohm_ah * sensed;
        slopes[RESISTANCE] += (1.0f + mean[GAIN]) * overpotential_v;
        slopes[GAIN] += mean[RESISTANCE] * overpotential_v;
        slopes[HYSTERESIS] += at.gap_v;
        for (k = 0; k < UNSEEN_BRANCHES; k++) {
            slopes[FIRST_BRANCH + k] += factor * slow * at.unseen_ohm_ah[k];
        }
    }
    return at.rest_v + level_v + at.gap_v * mean[HYSTERESIS] + factor * overpotential_v;
}

/* Update a particle by the closed window's voltage. Returns the logarithm of its likelihood.
 *
 * The curve is taken as the chord across the particle's own doubt, and its bend there as further noise.
 */
static float correct(packtwin_state *state, packtwin_particle *p, float *score)
{
    float slopes[STATES], crossed[STATES];
    const float surface = surface_of(state, p, slopes);
    const float surface_v2 = project(p, slopes, crossed), reach = root(TUNING.chord * surface_v2 + 4e-6f);
    const float low_v = voltage_at(state, p, surface - reach, 0), high_v = voltage_at(state, p, surface + reach, 0);
    const float slope_v = 0.5f * (high_v - low_v) / reach;
    float middle_v, bend_v, residual_v, variance;
    int i;

    for (i = 0; i < STATES; i++) {
        slopes[i] *= slope_v;
    }
    middle_v = voltage_at(state, p, surface, slopes);
    bend_v = (low_v + high_v - 2.0f * middle_v) / 6.0f;
    slopes[BIAS] = root(square(MODEL.bias * state->noise_v) + square(TUNING.cell_bias_v));
    residual_v = state->closed.voltage_v - middle_v - bend_v - slopes[BIAS] * p->mean[BIAS];
    variance = project(p, slopes, crossed) + state->white_v2 + TUNING.bend * square(bend_v);
    *score = observe(p, crossed, residual_v, variance);
    state->residual_v += p->weight * (state->closed.voltage_v - middle_v);
    state->residual_sd_v += p->weight * root(variance + square(slopes[BIAS]));
    p->mean[RESISTANCE] = clamp(p->mean[RESISTANCE], 0.1f, 20.0f);
    p->mean[GAIN] = clamp(p->mean[GAIN], -0.7f, 2.0f);
    return log_density(*score, variance);
}

static float resistance_of(const packtwin_particle *p) { return p->mean[RESISTANCE] * (1.0f + p->mean[GAIN]); }
