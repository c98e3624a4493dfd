/* ==== Counting, and the public functions ==== */

#define TICK_S 0.95f
#define HELD_S 5.0f     /* a missing current is taken to have stayed the same for so long */
#define SHORT_S 60.0f   /* a shorter time without a current only blurs the count */
#define SLEEP_S 900.0f
#define LONGEST_S (10.0f * YEAR_S) /* a longer step is a clock that was set, or a wild value */
#define SLOWEST_S 7200.0f /* between two samples of a logger that is awake */
#define SWING_S 120.0f  /* the memory of `swing` */
#define MOST_CHARGE 0.015f /* in a window */
#define RESTING_WINDOWS 10.0f
#define VOICELESS_S 130.0f
#define OK_REACH 0.03f
#define STILL_OK_REACH 0.035f
#define NORMAL_95 1.645f

static void doubt(packtwin_state *state, int why) { state->doubt = why > state->doubt ? why : state->doubt; }

static void clear(void *memory, unsigned size)
{
    unsigned char *next = (unsigned char *)memory;

    while (size-- > 0u) {
        *next++ = 0u;
    }
}

/* Move the circuit on by the samples of the tick, and add them to the open window. */
static void end_tick(packtwin_state *state)
{
    const packtwin_tick *tick = &state->tick;
    packtwin_window *window = &state->open;
    const float seconds = tick->seconds.total;
    const float c_rate = seconds > 1e-6f ? tick->charge.total * HOUR_S / seconds : state->reading;
    const float true_c_rate = c_rate == 0.0f ? 0.0f : c_rate - state->summary.offset;
    const float before = state->memory[0] - state->summary.offset;
    int i;

    advance(state, seconds, c_rate);
    add(&window->charge, tick->charge.total);
    window->seconds += seconds;
    window->sensed_s += tick->sensed_s;
    window->passed += fabsf(true_c_rate) * seconds / HOUR_S;
    state->age_s = lesser(state->age_s + seconds, DAY_S);
    state->idle_s = fabsf(true_c_rate) < TUNING.resting_c_rate ? lesser(state->idle_s + seconds, 10.0f * DAY_S) : 0.0f;
    if (tick->readings > 0.0f) {
        const float share = 1.0f / (window->readings += 1.0f);
        window->voltage_v = between(window->voltage_v, tick->voltage_v, share);
        window->charge_so_far = between(window->charge_so_far, window->charge.total, share);
        window->swing = between(window->swing, state->swing, share);
        for (i = 0; i < term_count(); i++) {
            window->terms[i] = between(window->terms[i], state->memory[i], share);
        }
        watch_charger(state, seconds, before, true_c_rate, tick->voltage_v);
    }
    clear(&state->tick, sizeof state->tick);
}

/* Let a time pass in which the current is not known. What happened in it waits for the next voltage. */
static void sleep_for(packtwin_state *state, float seconds)
{
    packtwin_window *window = &state->open;

    if (state->tick.seconds.total > 0.0f || state->tick.readings > 0.0f) {
        end_tick(state);
    }
    advance(state, seconds, 0.0f);
    window->asleep_s = lesser(window->asleep_s + seconds, YEAR_S);
    window->unseen_s = lesser(window->unseen_s + seconds, YEAR_S);
    if (state->unread_s >= SHORT_S) {
        window->readings = window->to_full_sd = 0.0f; /* they are of the battery as it was before */
        state->age_s = state->idle_s = state->steady_v = 0.0f;
        doubt(state, SLEPT);
    }
}

static void count_charge(packtwin_state *state, float dt_s, float c_rate)
{
    /* A slow logger misses what the current does between its samples, and the slower it is, the more. */
    const float swing = dt_s > 1.0f ? square((c_rate - state->reading) * (1.0f - 1.0f / dt_s)) : 0.0f;

    if (swing > 0.0f || state->swing > 0.0f) {
        const float aliasing = between(TUNING.aliasing, 0.5f, lesser(dt_s / SLEEP_S, 1.0f));
        state->swing = between(state->swing, swing, dt_s / (dt_s + lesser(SWING_S, state->age_s) + 1e-6f));
        state->swing = state->swing < 1e-10f ? 0.0f : state->swing;
        state->open.miscount += state->swing * square(aliasing * dt_s / HOUR_S);
    }
    add(&state->tick.seconds, dt_s);
    add(&state->tick.charge, c_rate * dt_s / HOUR_S);
    state->tick.sensed_s += c_rate == 0.0f ? 0.0f : dt_s;
    state->reading = c_rate;
}

/* Take a sample whose time is sound. */
static void take(packtwin_state *state, float dt_s, float c_rate, float voltage_v)
{
    const int has_current = within(c_rate, -MODEL.most_c_rate, MODEL.most_c_rate);
    /* A logger that is always this slow has not slept. */
    const int slept = dt_s > clamp(3.0f * state->interval_s, SLEEP_S, SLOWEST_S);

    state->voiceless_s = lesser(state->voiceless_s + dt_s, YEAR_S);
    if (!has_current || slept) {
        state->unread_s = lesser(state->unread_s + dt_s, YEAR_S);
        if (state->unread_s <= HELD_S) {
            count_charge(state, dt_s, state->reading);
        } else {
            sleep_for(state, dt_s);
        }
    }
    if (!has_current) {
        return; /* a voltage says little without the current that caused it */
    }
    state->interval_s = slept ? lesser(dt_s, 2.0f * state->interval_s + SHORT_S)
                              : between(state->interval_s, dt_s, 0.25f);
    state->unread_s = 0.0f;
    count_charge(state, slept ? 0.0f : dt_s, c_rate);
    if (within(voltage_v, MODEL.least_v, MODEL.most_v)) {
        state->tick.readings += 1.0f;
        state->tick.voltage_v = between(state->tick.voltage_v, voltage_v, 1.0f / state->tick.readings);
        state->voiceless_s = 0.0f;
    }
}

/* Windows start short, so that the first voltages take effect at once, and grow long at rest. */
static int window_is_over(const packtwin_state *state)
{
    const packtwin_window *window = &state->open;
    const float windows = window->passed * HOUR_S < WORKING_C_RATE * MODEL.window_s ? RESTING_WINDOWS : 1.0f;

    if ((state->doubt && window->readings > 0.0f) || window->to_full_sd > 0.0f || window->passed >= MOST_CHARGE) {
        return 1;
    }
    return window->seconds + 0.05f >= lesser(windows * MODEL.window_s, greater(0.5f * state->age_s, 1.0f));
}

static void close_window(packtwin_state *state)
{
    state->closed = state->open;
    clear(&state->open, sizeof state->open);
    state->open.charge.lost = state->closed.charge.lost;
    if (state->closed.readings > 0.0f) {
        state->search = state->doubt;
        state->doubt = NO_DOUBT;
    } else if (state->doubt >= SLEPT) {
        state->open.unseen_s = state->closed.unseen_s;
        state->closed.unseen_s = 0.0f;
    }
    state->job = PREPARE;
}

/* The change in the SoC that has been counted since the summary. */
static float counted_since(const packtwin_state *state)
{
    float charge = state->open.charge.total + state->tick.charge.total;
    float sensed_s = state->open.sensed_s + state->tick.sensed_s;

    if (state->job != NO_JOB) {
        charge += state->closed.charge.total;
        sensed_s += state->closed.sensed_s;
    }
    return state->summary.per_charge * (charge - state->summary.offset * sensed_s / HOUR_S);
}

static int is_outside(const packtwin_state *state, const packtwin_estimate *estimate)
{
    return !within(state->temperature_c, MODEL.coldest_c - 5.0f, MODEL.warmest_c + 5.0f)
           || estimate->soc_high < MODEL.lowest_soc - 0.05f || estimate->soc_low > MODEL.highest_soc + 0.05f;
}

static void report(packtwin_state *state, packtwin_estimate *estimate)
{
    const packtwin_summary *summary = &state->summary;
    const float unseen_s = state->open.unseen_s + (state->job != NO_JOB ? state->closed.unseen_s : 0.0f);
    const float soc = clamp(summary->soc + counted_since(state), 0.0f, 1.0f);
    float below = MODEL.interval_scale * summary->below + TUNING.least_reach;
    float above = MODEL.interval_scale * summary->above + TUNING.least_reach;

    if (unseen_s > 0.0f) {
        const float unseen = square(NORMAL_95 * unseen_sd(unseen_s));
        below = root(square(below) + unseen);
        above = root(square(above) + unseen);
    }
    estimate->soc = soc;
    estimate->soc_low = greater(soc - below, 0.0f);
    estimate->soc_high = lesser(soc + above, 1.0f);
    estimate->capacity_ah = MODEL.capacity_ah / summary->per_charge;
    estimate->offset_a = MODEL.capacity_ah * summary->offset;
    if (state->voiceless_s > VOICELESS_S || state->unread_s > HELD_S || state->misfits > 0.0f
        || is_outside(state, estimate)) {
        state->status = PACKTWIN_DEGRADED;
    } else {
        const float reach = greater(soc - estimate->soc_low, estimate->soc_high - soc);
        const float allowed = state->status == PACKTWIN_OK ? STILL_OK_REACH : OK_REACH;
        state->status = reach <= allowed ? PACKTWIN_OK : PACKTWIN_CONVERGING;
    }
    estimate->status = state->status;
}

void packtwin_init(packtwin_state *state)
{
    clear(state, sizeof *state);
    first_particle(&state->particles[0]);
    state->count = 1;
    state->temperature_c = clamp(20.0f, MODEL.coldest_c, MODEL.warmest_c);
    state->moved_chance = TUNING.moved_chance;
    state->doubt = BLIND;
    state->status = PACKTWIN_CONVERGING;
    sum_up(state);
}

void packtwin_step(packtwin_state *state, float dt_s, float current_a, float voltage_v, float temperature_c,
                   packtwin_estimate *estimate)
{
    int jobs;

    if (within(dt_s, 0.0f, LONGEST_S)) {
        if (within(temperature_c, -60.0f, 120.0f)) {
            state->temperature_c = temperature_c;
        }
        take(state, lesser(dt_s, YEAR_S), current_a / MODEL.capacity_ah, voltage_v / MODEL.series);
        if (state->tick.seconds.total >= TICK_S || (state->doubt && state->tick.readings > 0.0f)) {
            end_tick(state);
            if (state->job == NO_JOB && window_is_over(state)) {
                close_window(state);
            }
        }
        for (jobs = 0; jobs < MODEL.jobs_per_call && state->job != NO_JOB; jobs++) {
            do_job(state);
        }
    }
    report(state, estimate);
}

static void finish_jobs(packtwin_state *state)
{
    while (state->job != NO_JOB) {
        do_job(state);
    }
}

int packtwin_set_soc(packtwin_state *state, float soc, float deviation)
{
    int n;

    if (!within(soc, 0.0f, 1.0f) || !within(deviation, 0.0f, 1.0f)) {
        return 0;
    }
    /* What has been counted until now comes before. */
    finish_jobs(state);
    end_tick(state);
    state->open.readings = state->open.to_full_sd = 0.0f;
    close_window(state);
    finish_jobs(state);
    for (n = 0; n < state->count; n++) {
        reset(&state->particles[n], SOC, soc, lesser(deviation, UNKNOWN_SD));
        state->particles[n].lost = 0.0f;
    }
    state->open.unseen_s = state->misfits = 0.0f;
    state->doubt = state->doubt == NO_DOUBT || state->doubt == LOST ? NO_DOUBT : TOLD;
    sum_up(state);
    return 1;
}
