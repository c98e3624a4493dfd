/* The peer: an extended Kalman filter with the same model and the same states, corrected after the same windows.
 *
 * It starts in the middle of what its first voltage allows, and takes the battery to have been in use.
 */
#include "packtwin.h"

#define packtwin_step particle_filter_step
#include "packtwin.c"
#undef packtwin_step

static void correct_window(packtwin_state *state)
{
    packtwin_particle *p = &state->particles[0];
    float score;

    close_window(state);
    prepare(state);
    predict(state, p);
    if (state->search) {
        const float lowest = possible_soc(state, -1.0f), highest = possible_soc(state, 1.0f);
        reset(p, SOC, 0.5f * (lowest + highest), UNKNOWN_SD * (highest - lowest) + 0.01f);
        set_history(state, p, 0, YEAR_S);
    }
    if (state->closed.readings > 0.0f) {
        correct(state, p, &score);
    }
    confine(p, 1);
    state->job = NO_JOB;
    state->summary.soc = p->mean[SOC];
    state->summary.below = state->summary.above = NORMAL_95 * root(variance_of(p, SOC));
    state->summary.offset = p->mean[OFFSET];
    state->summary.per_charge = p->mean[PER_CHARGE];
}

void packtwin_step(packtwin_state *state, float dt_s, float current_a, float voltage_v, float temperature_c,
                   packtwin_estimate *estimate)
{
    state->temperature_c = temperature_c;
    take(state, dt_s, current_a / MODEL.capacity_ah, voltage_v / MODEL.series);
    end_tick(state);
    if (window_is_over(state)) {
        correct_window(state);
    }
    report(state, estimate);
}
