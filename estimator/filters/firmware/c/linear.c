/* ==== The linear model of Kalawoun (2015) ====
 *
 * In the regime s, which is a Markov chain, and with the C-rate c:
 *
 *     soc += charge_gain[s] c dt + noise
 *     voltage = slope_v[s] (soc + bias + polarisation) + resistance_ohm_ah[s] c + intercept_v[s] + noise
 *
 * Each particle draws its next regime by how well that explains the voltage, which is the optimal proposal. The two
 * errors are not in the thesis. Without the lasting bias, a regime's line seems exact after a few samples, and the
 * interval shrinks to nothing. Without the passing polarisation, each change of load is blamed on the capacity. Both
 * are a SoC, as in volts they would let the small differences between the slopes pass for a measurement.
 */

enum { POLARISATION = OWN_STATES };

/* A row of `lines` has these. */
enum { CHARGE_GAIN, SLOPE_V, RESISTANCE_OHM_AH, INTERCEPT_V, SOC_VARIANCE, VOLTAGE_VARIANCE, LINE };

#define IS_LINEAR 1
#define MOST_REGIMES 16

static int term_count(void) { return 1; }

static void advance(packtwin_state *state, float seconds, float c_rate)
{
    (void)seconds;
    state->memory[0] = c_rate;
}

static void prepare_model(packtwin_state *state, float active_s)
{
    const float seconds = state->closed.seconds + state->closed.asleep_s;

    (void)active_s;
    wander(state, POLARISATION, seconds / MODEL.gain_s, MODEL.deviations[POLARISATION]);
    state->white_v2 = square(TUNING.sensor_v) / greater(state->closed.readings, 1.0f);
}

static void predict_model(packtwin_state *state, packtwin_particle *p, float charge)
{
    const float *line = MODEL.lines + LINE * p->regime;

    add_exactly(&p->mean[SOC], &p->lost, (line[CHARGE_GAIN] - 1.0f) * p->mean[PER_CHARGE] * charge);
    widen(p, SOC, line[SOC_VARIANCE] * state->closed.seconds);
}

static float possible_soc(const packtwin_state *state, float side)
{
    (void)state;
    return greater(side, 0.0f);
}

/* This model has no memory of a load, beyond an error that soon passes. */
static void set_history(const packtwin_state *state, packtwin_particle *p, int charged, float used_s)
{
    (void)state, (void)p, (void)charged, (void)used_s;
}

/* The residual of the closed window's voltage in one regime. `crossed` and `variance` are those of `project`. */
static float innovate(const packtwin_state *state, const packtwin_particle *p, int regime, float *crossed,
                      float *variance)
{
    const packtwin_window *window = &state->closed;
    const float *line = MODEL.lines + LINE * regime, sensed = (window->sensed_s + 1e-6f) / (window->seconds + 1e-6f);
    const float soc = p->mean[SOC] - p->mean[PER_CHARGE] * (window->charge.total - window->charge_so_far);
    float slopes[STATES];

    slopes[SOC] = line[SLOPE_V];
    slopes[PER_CHARGE] = 0.0f;
    slopes[OFFSET] = -sensed * line[RESISTANCE_OHM_AH];
    slopes[BIAS] = line[SLOPE_V] * MODEL.bias;
    slopes[POLARISATION] = line[SLOPE_V];
    *variance = project(p, slopes, crossed) + square(TUNING.white) * line[VOLTAGE_VARIANCE] + state->white_v2;
    return window->voltage_v - line[INTERCEPT_V] - line[SLOPE_V] * soc - line[RESISTANCE_OHM_AH] * window->terms[0]
           - slopes[OFFSET] * p->mean[OFFSET] - slopes[BIAS] * p->mean[BIAS]
           - slopes[POLARISATION] * p->mean[POLARISATION];
}

/* Draw a particle's regime, and update it by the closed window's voltage. Returns the logarithm of its likelihood. */
static float correct(packtwin_state *state, packtwin_particle *p, float *score)
{
    /* The longer the window, the more the chain has forgotten. The last row of `transition` is its long run. */
    const float steps = (state->closed.seconds + state->closed.asleep_s) / MODEL.step_s;
    const float forgotten = state->search ? 1.0f : 1.0f - exponential(-greater(steps - 1.0f, 0.0f) * MODEL.mixing);
    const float *onward = MODEL.transition + MODEL.regimes * p->regime;
    const float *usual = MODEL.transition + MODEL.regimes * MODEL.regimes;
    float chances[MOST_REGIMES], crossed[STATES], total = 0.0f, draw, residual_v, bias_v, variance;
    int s;

    for (s = 0; s < MODEL.regimes; s++) {
        const float chance = between(between(s == p->regime, onward[s], lesser(steps, 1.0f)), usual[s], forgotten);
        residual_v = innovate(state, p, s, crossed, &variance);
        chances[s] = chance * (exponential(log_density(square(residual_v) / variance, variance)) + 1e-18f);
        total += chances[s];
    }
    draw = total * uniform(state);
    for (s = 0; s < MODEL.regimes - 1 && draw >= chances[s]; s++) {
        draw -= chances[s];
    }
    p->regime = s;
    residual_v = innovate(state, p, s, crossed, &variance);
    bias_v = MODEL.lines[LINE * s + SLOPE_V] * MODEL.bias;
    state->residual_v += p->weight * (residual_v + bias_v * p->mean[BIAS]);
    state->residual_sd_v += p->weight * root(variance + square(bias_v));
    *score = observe(p, crossed, residual_v, variance);
    return logarithm(total);
}

static float resistance_of(const packtwin_particle *p)
{
    (void)p;
    return 1.0f;
}
