/* What `--filter firmware` calls. It includes the exported filter whole, and hands it a model with each call, so that
 * one library serves every model of a kind. */
#include "packtwin.h"

static __thread const packtwin_parameters *hosted;
#define packtwin_model (*hosted)

#include "packtwin.c"

enum { SOC_AT, LOW_AT, HIGH_AT, REGIME_AT, CAPACITY_AT, CAPACITY_SD_AT, RESISTANCE_AT, OFFSET_AT, RESIDUAL_AT, NOISE_AT,
       OUTSIDE_AT, WRITTEN };

unsigned host_state_bytes(void) { return sizeof(packtwin_state); }

void host_choose(const packtwin_parameters *model) { hosted = model; }

void host_seed(packtwin_state *state, unsigned seed) { state->random = seed; }

/* Each row of `samples` holds the four arguments of a step. */
void host_run(packtwin_state *state, const float *samples, float *results, long rows)
{
    packtwin_estimate estimate;

    for (; rows > 0; rows--, samples += 4, results += WRITTEN) {
        packtwin_step(state, samples[0], samples[1], samples[2], samples[3], &estimate);
        results[SOC_AT] = estimate.soc;
        results[LOW_AT] = estimate.soc_low;
        results[HIGH_AT] = estimate.soc_high;
        results[REGIME_AT] = (float)state->summary.regime;
        results[CAPACITY_AT] = 1.0f / state->summary.per_charge;
        results[CAPACITY_SD_AT] = state->summary.per_charge_sd / state->summary.per_charge;
        results[RESISTANCE_AT] = state->summary.resistance;
        results[OFFSET_AT] = state->summary.offset;
        results[RESIDUAL_AT] = state->summary.residual_v;
        results[NOISE_AT] = state->summary.residual_sd_v;
        results[OUTSIDE_AT] = (float)is_outside(state, &estimate);
    }
}

/* Finish the correction in hand, and merge the particles down to so many. */
void host_thin(packtwin_state *state, int particles)
{
    finish_jobs(state);
    while (state->count > particles) {
        thin(state);
    }
}
