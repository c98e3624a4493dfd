/* ==== The correction of a window, job by job ==== */

enum { NO_JOB, PREPARE, THIN, FIND_LOWEST, FIND_HIGHEST, FOLLOW, WEIGH, SUM_UP, JOBS };

/* Why the SoC must be searched for, from the least doubt to the most. */
enum { NO_DOUBT, TOLD, LOST, SLEPT, BLIND, DOUBTS };

#define UNSEEN_C_RATE 0.5f   /* the standard deviation of a current that nobody measured */
#define UNKNOWN_SD 0.29f     /* of a SoC that may be anywhere */
#define WORKING_C_RATE 0.05f /* from this current up, the model's errors change at their full rate */
#define LONG_SLEEP_S 1800.0f /* a shorter one is seldom a charge */
#define STRATUM_SD 0.45f     /* over its width, so that the strata add up to an even density */
#define LEAST_WEIGHT 1e-4f
#define HABIT_SHARE 0.2f     /* of each sleep, in what is expected of the next */
#define MISFIT_SCORE 16.0f
#define LOST_WINDOWS 4.0f
#define MOST_PER_CHARGE 4.0f
#define MOST_OFFSET 0.2f

static float unseen_sd(float seconds) { return lesser(UNSEEN_C_RATE * seconds / HOUR_S, UNKNOWN_SD); }

static void first_particle(packtwin_particle *p)
{
    int i;

    for (i = 0; i < ENTRIES; i++) {
        p->covariance[i] = 0.0f;
    }
    for (i = 0; i < STATES; i++) {
        reset(p, i, MODEL.means[i], MODEL.deviations[i]);
    }
    p->weight = 1.0f;
    p->lost = 0.0f;
    p->regime = p->splits = 0;
}

static void drop(packtwin_state *state, int n)
{
    if (n != --state->count) {
        state->particles[n] = state->particles[state->count];
    }
}

static int heaviest(const packtwin_state *state)
{
    int n, best = 0;

    for (n = 1; n < state->count; n++) {
        best = state->particles[n].weight > state->particles[best].weight ? n : best;
    }
    return best;
}

static void prepare(packtwin_state *state)
{
    const packtwin_window *window = &state->closed;
    const float seconds = window->seconds + window->asleep_s, days = lesser(seconds, YEAR_S) / DAY_S;
    const float work = window->passed * HOUR_S / (WORKING_C_RATE * (seconds + 1e-6f));
    const float unsensed_s = greater(window->seconds - window->sensed_s, 0.0f);
    const float active_s = seconds * lesser(TUNING.resting_pace + square(work), 1.0f);
    int i;

    for (i = 0; i < STATES; i++) {
        state->keep[i] = 1.0f;
        state->drift[i] = 0.0f;
    }
    state->drift[SOC] = square(TUNING.count_walk) * days + square(TUNING.count_error) * window->passed;
    /* A drain below the sensor's dead band is steady, so its doubt grows with the length of the rest. */
    state->drift[SOC] += window->miscount + 2.0f * square(TUNING.drain_sd / HOUR_S) * state->idle_s * unsensed_s;
    state->drift[SOC] += square(lesser(TUNING.parked_walk * window->asleep_s / DAY_S, UNKNOWN_SD));
    if (state->search < SLEPT) {
        state->drift[SOC] += square(unseen_sd(window->unseen_s));
    }
    state->drift[PER_CHARGE] = square(TUNING.capacity_walk) * (days + window->passed);
    state->drift[OFFSET] = square(TUNING.offset_walk) * days;
    wander(state, BIAS, active_s / MODEL.bias_s, 1.0f);
    prepare_model(state, active_s);
    state->least_score = 1e9f;
    state->residual_v = state->residual_sd_v = 0.0f;
    state->kept = state->count;
}

/* How many particles go on through a search. The rest of the room is for new stories. */
static int survivors(const packtwin_state *state) { return state->search == BLIND ? 1 : (MODEL.particles + 2) / 3; }

/* Merge the lightest particle into the one whose SoC is nearest. */
static void thin(packtwin_state *state)
{
    packtwin_particle *all = state->particles;
    int n, light = 0, near = -1;

    for (n = 1; n < state->count; n++) {
        light = all[n].weight < all[light].weight ? n : light;
    }
    for (n = 0; n < state->count; n++) {
        const float soc = all[light].mean[SOC];
        if (n != light && (near < 0 || fabsf(all[n].mean[SOC] - soc) < fabsf(all[near].mean[SOC] - soc))) {
            near = n;
        }
    }
    merge(&all[near], &all[light]);
    drop(state, light);
}

static void predict(packtwin_state *state, packtwin_particle *p)
{
    const float sensed_h = state->closed.sensed_s / HOUR_S, per_charge = p->mean[PER_CHARGE];
    const float charge = state->closed.charge.total - p->mean[OFFSET] * sensed_h;

    add_exactly(&p->mean[SOC], &p->lost, per_charge * charge);
    if (is_working(&state->closed, charge)) { /* what may be the sensor's error says nothing of the capacity */
        shear(p, SOC, PER_CHARGE, charge);
    }
    shear(p, SOC, OFFSET, -per_charge * sensed_h);
    decay(p, state->keep, state->drift);
    predict_model(state, p, charge);
    if (variance_of(p, SOC) > 2.0f * square(UNKNOWN_SD)) {
        reset(p, SOC, p->mean[SOC], UNKNOWN_SD);
    }
}

/* The chance that the SoC is no longer where it was. */
static float moved_chance(const packtwin_state *state)
{
    if (state->search == SLEPT) {
        return state->moved_chance;
    }
    return state->search == BLIND ? 1.0f : TUNING.lost_chance;
}

/* Turn a copy of the likeliest particle into the nth new story, and give it its chance.
 *
 * The battery was charged to full; or it is where it was, but has just been in use; or it is in one of the strata that
 * share the range which the voltage allows, either in use or at rest.
 */
static void tell_story(const packtwin_state *state, packtwin_particle *p, int n)
{
    const int slept = state->search == SLEPT, room = MODEL.particles - state->kept;
    const int specials = state->search == BLIND || room < 4 ? 1 : 2, strata = room - specials, rested = strata / 2;
    const float unseen_s = slept ? state->closed.unseen_s : YEAR_S, moved = moved_chance(state);
    const float full = TUNING.full_chance * lesser(unseen_s / LONG_SLEEP_S, 1.0f), was = p->mean[SOC];

    if (n == 0) {
        reset(p, SOC, 1.0f - 0.5f * TUNING.charged_sd, root(square(TUNING.charged_sd) + square(MODEL.top_sd)));
        set_history(state, p, 1, 0.0f);
        p->weight = moved * full;
    } else if (n < specials) {
        set_history(state, p, 0, unseen_s);
        p->weight = (1.0f - moved) * (state->search == TOLD ? 1.0f - TUNING.rested_chance : TUNING.lost_chance);
    } else {
        const int in_use = n - specials >= rested, stratum = n - specials - in_use * rested;
        const float width = greater(state->highest - state->lowest, 0.02f) / (float)(in_use ? strata - rested : rested);
        const float soc = state->lowest + ((float)stratum + 0.5f) * width;
        /* A short sleep cannot have gone far, unless this is another battery. */
        const float reach = UNSEEN_C_RATE * unseen_s / HOUR_S + STRATUM_SD * width;
        const float bell = 0.4f * exponential(-0.5f * square((soc - was) / reach)) / reach;
        if (IS_LINEAR && reach >= UNKNOWN_SD) { /* one Gaussian can cover a straight line */
            reset(p, SOC, 0.5f, UNKNOWN_SD);
        } else {
            reset(p, SOC, soc, STRATUM_SD * width);
        }
        set_history(state, p, 0, in_use ? unseen_s : 0.0f);
        p->weight = moved * (1.0f - full) * width * ((reach < UNKNOWN_SD ? bell : 1.0f) + TUNING.lost_chance);
        p->weight *= rested == 0 ? 1.0f : in_use ? 1.0f - TUNING.rested_chance : TUNING.rested_chance;
    }
    if (n == 0 || n >= specials) {
        reset(p, BIAS, 0.0f, 1.0f);
        p->lost = 0.0f;
    }
}

/* Update by the end of a charge. It is trusted, so a particle that is far from full has lost count. */
static void reach_full(const packtwin_window *window, packtwin_particle *p)
{
    const float residual = 1.0f - window->to_full - p->mean[SOC], noise = square(window->to_full_sd);
    float least;

    widen(p, SOC, greater(square(residual) / TUNING.full_score - variance_of(p, SOC) - noise, 0.0f));
    /* Its error is the same each time, so it does not average out. Nor does it blur a count that is surer. */
    least = lesser(noise, variance_of(p, SOC));
    measure(p, SOC, 1.0f - window->to_full, noise);
    widen(p, SOC, greater(least - variance_of(p, SOC), 0.0f));
}

/* Bring back a SoC that has passed empty or full. A bound is not a measurement, so nothing grows surer. */
static void confine(packtwin_particle *p, int measured)
{
    const float soc = clamp(p->mean[SOC], -TUNING.bound_margin, 1.0f + TUNING.bound_margin);
    int i;

    if (soc != p->mean[SOC] && measured) {
        const float pull = (soc - p->mean[SOC]) / (variance_of(p, SOC) + square(TUNING.bound_margin));
        for (i = OFFSET; i < STATES; i++) {
            p->mean[i] += (1.0f - MODEL.holds[i]) * p->covariance[entry(SOC, i)] * pull;
        }
    }
    p->mean[SOC] = soc;
    p->mean[PER_CHARGE] = clamp(p->mean[PER_CHARGE], MODEL.least_per_charge, MOST_PER_CHARGE);
    p->mean[OFFSET] = clamp(p->mean[OFFSET], -MOST_OFFSET, MOST_OFFSET);
}

/* Take one particle through the closed window. They go from last to first, as new stories start from the first. */
static void follow(packtwin_state *state, int n)
{
    packtwin_particle *p = &state->particles[n];
    const int measured = state->closed.readings > 0.0f;
    float evidence = 0.0f, score, size = 0.0f;
    int i;

    if (n >= state->kept && n > 0) {
        *p = state->particles[0];
    }
    predict(state, p);
    if (n >= state->kept) {
        tell_story(state, p, n - state->kept);
    } else if (state->search) {
        p->weight *= (1.0f - moved_chance(state)) * (state->search == TOLD ? TUNING.rested_chance : 1.0f);
    }
    if (state->closed.to_full_sd > 0.0f) {
        reach_full(&state->closed, p);
    } else if (measured) {
        evidence = correct(state, p, &score) * (state->search ? 1.0f : TUNING.tempering);
        state->least_score = lesser(score, state->least_score);
    }
    for (i = 0; i < STATES; i++) {
        size += fabsf(p->mean[i]) + fabsf(variance_of(p, i));
    }
    confine(p, measured);
    p->weight = logarithm(p->weight + 1e-20f) + evidence;
    if (!within(size + fabsf(p->weight), 0.0f, 1e4f)) { /* should its arithmetic ever break down */
        first_particle(p);
        p->weight = -1e4f;
    }
}

/* Turn the logarithms back into weights, and let each very light particle draw for its life. One that wins is
 * raised to the least weight, so that every story keeps its chance on average. */
static void weigh(packtwin_state *state)
{
    packtwin_particle *all = state->particles;
    const float most = all[heaviest(state)].weight;
    float total = 0.0f, moved = 0.0f;
    int n;

    for (n = state->count - 1; n >= 0; n--) {
        all[n].weight = exponential(all[n].weight - most);
        moved += n >= state->kept ? all[n].weight : 0.0f;
        if (all[n].weight < LEAST_WEIGHT && all[n].weight <= LEAST_WEIGHT * uniform(state)) {
            drop(state, n);
        } else {
            all[n].weight = greater(all[n].weight, LEAST_WEIGHT);
            total += all[n].weight;
        }
    }
    for (n = 0; n < state->count; n++) {
        all[n].weight /= total;
    }
    if (state->search == SLEPT) {
        state->moved_chance = clamp(between(state->moved_chance, moved / total, HABIT_SHARE), 0.03f, 0.7f);
    }
}

/* Ask of a particle whether the battery is still as the model's was, and then whether its sensor is a good one.
 *
 * It began with the wide prior of a no. The narrow one of a yes is that times a measurement, which can be taken at any
 * later time with the same result. So the question waits until there is room. A row of `narrowing` has the question,
 * a state, that measurement's value and variance, and its part of the logarithm of the odds.
 */
static void split(packtwin_state *state, packtwin_particle *p)
{
    packtwin_particle *child = &state->particles[state->count++];
    const int question = p->splits & 1;
    float odds = 0.0f;
    int row;

    p->splits |= 1 << question;
    *child = *p;
    child->splits |= 4 << question;
    for (row = 0; row < MODEL.narrowings; row++) {
        const float *narrowing = MODEL.narrowing + 5 * row;
        if ((int)narrowing[0] == question) {
            odds += narrowing[4] + measure(child, (int)narrowing[1], narrowing[2], narrowing[3]);
        }
    }
    p->weight /= 1.0f + exponential(clamp(odds, -10.0f, 10.0f));
    child->weight -= p->weight;
}

/* Resample a little in each window. A pair that agree are merged, and room that is free goes to a heavy particle. */
static void resample(packtwin_state *state)
{
    packtwin_particle *all = state->particles;
    const int drawn = (int)(uniform(state) * (float)state->count);
    int n, unasked = -1;

    if (IS_LINEAR) { /* copies of a particle draw different regimes, so a light one gives way to a copy */
        if (state->count == MODEL.particles && all[drawn].weight * (float)state->count < 0.3f) {
            thin(state);
        }
        if (state->count < MODEL.particles) {
            n = heaviest(state);
            all[n].weight *= 0.5f;
            all[state->count++] = all[n];
        }
        return;
    }
    for (n = 0; n < state->count; n++) {
        if (n != drawn && all[n].splits == all[drawn].splits && distance(&all[n], &all[drawn]) < TUNING.near) {
            merge(&all[n], &all[drawn]);
            drop(state, drawn);
            break;
        }
    }
    for (n = 0; n < state->count; n++) {
        unasked = !(all[n].splits & 2) && (unasked < 0 || all[n].weight > all[unasked].weight) ? n : unasked;
    }
    if (MODEL.narrowings > 0 && unasked >= 0 && state->count < MODEL.particles) {
        split(state, &all[unasked]);
    }
}

/* The SoC below which the particles have this chance, by bisection. Each bell is taken as a parabola. */
static float quantile(const packtwin_state *state, const float *sharpness, float chance, float low, float high)
{
    int i, n;

    for (i = 0; i < 8; i++) {
        const float middle = 0.5f * (low + high);
        float below = 0.5f;
        for (n = 0; n < state->count; n++) {
            const float x = clamp((middle - state->particles[n].mean[SOC]) * sharpness[n], -1.0f, 1.0f);
            below += state->particles[n].weight * x * (0.75f - 0.25f * x * x);
        }
        *(below < chance ? &low : &high) = middle;
    }
    return 0.5f * (low + high);
}

static void sum_up(packtwin_state *state)
{
    packtwin_summary *sums = &state->summary;
    const int has_residual = !state->search && within(state->residual_sd_v, 1e-9f, 1e9f);
    float sharpness[PACKTWIN_PARTICLES] = {0.0f}, soc_variance = 0.0f, capacity_variance = 0.0f, reach;
    int n;

    sums->soc = sums->per_charge = sums->offset = sums->resistance = 0.0f;
    for (n = 0; n < state->count; n++) {
        const packtwin_particle *p = &state->particles[n];
        sums->soc += p->weight * p->mean[SOC];
        sums->per_charge += p->weight * p->mean[PER_CHARGE];
        sums->offset += p->weight * p->mean[OFFSET];
        sums->resistance += p->weight * resistance_of(p);
    }
    for (n = 0; n < state->count; n++) {
        const packtwin_particle *p = &state->particles[n];
        sharpness[n] = 1.0f / root(5.0f * variance_of(p, SOC) + 1e-10f);
        soc_variance += p->weight * (variance_of(p, SOC) + square(p->mean[SOC] - sums->soc));
        capacity_variance += p->weight * (variance_of(p, PER_CHARGE) + square(p->mean[PER_CHARGE] - sums->per_charge));
    }
    reach = 4.4f * root(soc_variance); /* Cantelli's bound on either tail */
    sums->below = sums->soc - quantile(state, sharpness, 0.05f, sums->soc - reach, sums->soc);
    sums->above = quantile(state, sharpness, 0.95f, sums->soc, sums->soc + reach) - sums->soc;
    sums->regime = state->particles[heaviest(state)].regime;
    sums->per_charge_sd = root(capacity_variance);
    sums->residual_v = has_residual ? state->residual_v : 0.0f;
    sums->residual_sd_v = has_residual ? state->residual_sd_v : 1.0f;
}

/* If no particle has explained the voltage for a while, the count may be lost, or this may be another battery. */
static void heed_misfit(packtwin_state *state)
{
    if (state->least_score < 1e9f) {
        state->misfits = state->least_score > MISFIT_SCORE ? state->misfits + 1.0f : 0.0f;
    }
    if (state->misfits >= LOST_WINDOWS) {
        state->misfits = 1.0f;
        state->doubt = state->doubt > LOST ? state->doubt : LOST;
    }
}

/* Before a search, put the likeliest particle first. */
static void lead_with_heaviest(packtwin_state *state)
{
    const int best = heaviest(state);

    if (best != 0) { /* thinning has left the last place free */
        state->particles[MODEL.particles - 1] = state->particles[0];
        state->particles[0] = state->particles[best];
        state->particles[best] = state->particles[MODEL.particles - 1];
    }
}

static void do_job(packtwin_state *state)
{
    switch (state->job) {
    case PREPARE:
        prepare(state);
        state->next = state->count - 1;
        state->job = !state->search ? FOLLOW : state->count > survivors(state) ? THIN : FIND_LOWEST;
        break;
    case THIN:
        thin(state);
        if (state->count > survivors(state)) {
            thin(state);
        }
        state->job = state->count > survivors(state) ? THIN : FIND_LOWEST;
        break;
    case FIND_LOWEST:
        lead_with_heaviest(state);
        state->lowest = possible_soc(state, -1.0f);
        state->job = FIND_HIGHEST;
        break;
    case FIND_HIGHEST:
        state->highest = possible_soc(state, 1.0f);
        state->kept = state->search == BLIND ? 0 : state->count;
        state->count = MODEL.particles;
        state->next = state->count - 1;
        state->job = FOLLOW;
        break;
    case FOLLOW:
        follow(state, state->next);
        if (state->next > 0) {
            state->next--;
        } else {
            state->job = WEIGH;
        }
        break;
    case WEIGH:
        weigh(state);
        resample(state);
        heed_misfit(state);
        state->job = SUM_UP;
        break;
    default:
        sum_up(state);
        state->search = NO_DOUBT;
        state->job = NO_JOB;
        break;
    }
}
