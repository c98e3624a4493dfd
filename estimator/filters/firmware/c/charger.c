/* ==== Full ==== */

#define STEADY_V 0.01f          /* how far a charger's constant voltage wanders */
#define STEADY_S 120.0f         /* and how long it lasts at the least */
#define FALL 2.5f               /* in a taper, the current falls by this factor */
#define TAPERED_C_RATE 0.1f     /* and to below this, or too much charge is still to come */
#define LEAST_PEAK_C_RATE 0.08f /* a smaller current may fall by chance */
#define SWITCHED 0.6f           /* a current that falls to this share in one tick has not tapered */
#define FLOAT_C_RATE 0.03f
#define FLOAT_AGAIN_S 1800.0f
#define SAME_TOP_V 0.03f
#define TO_COME_ERROR 0.7f      /* the standard deviation of the charge to come, as a share of it */

/* Whether a tick goes on with a constant voltage near full. `before` is the last tick's current. */
static int is_steady(const packtwin_state *state, float before, float c_rate, float voltage_v)
{
    const float least = greater(SWITCHED * before, 0.0f) - FLOAT_C_RATE;

    return voltage_v >= MODEL.taper_v && fabsf(voltage_v - state->steady_v) <= STEADY_V
           && within(c_rate, least, greater(state->peak_c_rate, FLOAT_C_RATE));
}

/* Whether the current has tapered, at a voltage as high as any before. It counts again each time that it has halved. */
static int has_tapered(const packtwin_state *state, float c_rate, float voltage_v)
{
    const float first = lesser(state->peak_c_rate / FALL, TAPERED_C_RATE);

    return state->peak_c_rate > LEAST_PEAK_C_RATE && voltage_v > state->top_v - SAME_TOP_V
           && within(c_rate, 0.3f * FLOAT_C_RATE, state->ended_c_rate > 0.0f ? 0.5f * state->ended_c_rate : first);
}

/* Note the end of a charge in the open window: a taper, or a voltage above `full_v` with hardly any current. */
static void watch_charger(packtwin_state *state, float seconds, float before, float c_rate, float voltage_v)
{
    const float before_s = state->steady_s;
    float to_come = 0.0f, unfilled;
    int due;

    if (!is_steady(state, before, c_rate, voltage_v)) {
        state->steady_v = voltage_v;
        state->steady_s = state->ended_c_rate = 0.0f;
        state->peak_c_rate = c_rate;
        return;
    }
    state->steady_s += seconds;
    state->steady_v = between(state->steady_v, voltage_v, seconds / (state->steady_s + seconds + 1e-6f));
    if (state->steady_s < STEADY_S) {
        return;
    }
    due = before_s < STEADY_S || (int)(before_s / FLOAT_AGAIN_S) != (int)(state->steady_s / FLOAT_AGAIN_S);
    if (state->steady_s > DAY_S) { /* a float may last for years, which single precision cannot count in seconds */
        state->steady_s -= FLOAT_AGAIN_S;
    }
    if (has_tapered(state, c_rate, voltage_v)) { /* the current goes on falling exponentially, as it has so far */
        const float lifetime_h = state->steady_s / HOUR_S / logarithm(state->peak_c_rate / c_rate);
        to_come = clamp(lifetime_h * (c_rate - 0.5f * FLOAT_C_RATE), 0.0f, 0.1f);
        state->ended_c_rate = c_rate;
        state->top_v = greater(state->top_v, lesser(voltage_v, MODEL.full_v));
    } else if (!(due && voltage_v >= MODEL.full_v && c_rate < FLOAT_C_RATE)) {
        return;
    }
    /* A charger that is set low leaves some charge unfilled, which its owner may or may not count. */
    unfilled = greater(MODEL.full_v - voltage_v, 0.0f) * MODEL.top_soc_per_v;
    state->open.to_full = to_come + TUNING.owner_top * unfilled;
    state->open.to_full_sd = root(square(TUNING.full_sd) + square(TO_COME_ERROR * to_come)
                                  + square(TUNING.owner_top_sd * unfilled));
}
