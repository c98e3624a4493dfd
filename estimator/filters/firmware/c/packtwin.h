/* A battery's state of charge (SoC), with an interval. Written by `packtwin export`, under the MIT licence.
 *
 *     static packtwin_state state;
 *     packtwin_estimate estimate;
 *
 *     packtwin_init(&state);
 *     packtwin_step(&state, dt_s, current_a, voltage_v, temperature_c, &estimate);    for every sample
 *
 * There is no heap, no recursion and no global state, so each battery can have a state of its own. One state serves
 * one task at a time. This is a gauge, and must not be what protects the battery.
 */
#ifndef PACKTWIN_H
#define PACKTWIN_H

#ifdef __cplusplus
extern "C" {
#endif

#define PACKTWIN_PARTICLES $particles /* the room in a state */
#define PACKTWIN_STATES $states /* in each particle's Gaussian */

typedef struct packtwin_state packtwin_state;

enum {
    PACKTWIN_OK = 0,         /* the interval reaches about 3 points or less to either side */
    PACKTWIN_CONVERGING = 1, /* it is wider */
    PACKTWIN_DEGRADED = 2    /* readings are missing, do not fit the model, or lie outside what it was fitted on */
};

typedef struct {
    float soc;               /* from 0 at empty to 1 at full */
    float soc_low, soc_high; /* its central 90 % interval */
    float capacity_ah;
    float offset_a;          /* what the current sensor reads too high */
    int status;
} packtwin_estimate;

/* Start knowing nothing of the SoC. */
void packtwin_init(packtwin_state *state);

/* Take a sample of the whole battery, at any rate.
 *
 * dt_s           The time since the last sample, and 0 for the first. If it is negative, NAN or over ten years, the
 *                sample is left out. A pause of over 15 minutes is a sleep, in which no charge is counted, unless
 *                the samples are always that far apart.
 * current_a      The mean over that time, positive on charge. NAN for a minute or more is a sleep too.
 * voltage_v      NAN if it was not measured. A current or a voltage that the battery cannot have counts as NAN.
 * temperature_c  Of the cells. NAN keeps the last one, which at first is 20.
 */
void packtwin_step(packtwin_state *state, float dt_s, float current_a, float voltage_v, float temperature_c,
                   packtwin_estimate *estimate);

/* Say what the SoC is, with a standard deviation. All else that was learned is kept. Returns 0, and changes nothing,
 * unless both lie from 0 to 1. This and the next two are not held to the budget of a step. */
int packtwin_set_soc(packtwin_state *state, float soc, float deviation);

/* The most that `packtwin_save` writes. */
#define PACKTWIN_SAVED_BYTES (sizeof(packtwin_state) + 16u)

/* Write the state as bytes that are the same in either byte order. Returns how many, or 0 if `room` is too small. */
unsigned packtwin_save(const packtwin_state *state, unsigned char *bytes, unsigned room);

/* Go on from saved bytes, of which `size` may be read. Returns 0, and changes nothing, if they are damaged, of another
 * model or format, or hold more particles than there is room for. Give the time since as the next step's dt_s, or
 * a day if there is no clock to tell it. */
int packtwin_restore(packtwin_state *state, const unsigned char *bytes, unsigned size);

/* ---- The rest is private. A charge is in the model's capacity, a current is a C-rate, and a voltage is a cell's. */

#define PACKTWIN_BRANCHES 8
#define PACKTWIN_TERMS (2 * (PACKTWIN_BRANCHES + 1))

typedef struct {
    float total, lost; /* `lost` is what rounding has kept out of the total */
} packtwin_sum;

typedef struct {
    float weight; /* its logarithm, from its own correction until all the particles have had theirs */
    float lost;   /* as in a packtwin_sum, of the SoC */
    int regime;
    int splits;   /* which questions it has an answer to, and what those are */
    float mean[PACKTWIN_STATES];
    float covariance[PACKTWIN_STATES * (PACKTWIN_STATES + 1) / 2]; /* the lower triangle, row by row */
} packtwin_particle;

/* Samples are gathered into ticks of about a second, and ticks into windows. A window gets one correction. */
typedef struct {
    packtwin_sum seconds, charge;
    float sensed_s; /* a reading of exactly zero is a dead band, and has no offset */
    float readings, voltage_v;
} packtwin_tick;

typedef struct {
    packtwin_sum charge;
    float seconds, sensed_s, asleep_s;
    float passed;   /* the charge either way, less the offset */
    float miscount; /* the variance of what the count has missed */
    float unseen_s; /* the time for which the current is not known */
    float to_full, to_full_sd; /* if that deviation is not zero, a charge has ended so far short of full */
    float readings; /* of the voltage. The rest are means over them */
    float voltage_v, charge_so_far, swing, terms[PACKTWIN_TERMS];
} packtwin_window;

typedef struct {
    float soc, below, above; /* at the end of the last window that was corrected */
    float per_charge, per_charge_sd, offset, resistance;
    float residual_v, residual_sd_v;
    int regime;
} packtwin_summary;

struct packtwin_state {
    packtwin_tick tick;
    packtwin_window open, closed;
    packtwin_summary summary;
    float reading, interval_s, temperature_c; /* the last that were usable */
    float swing;                              /* the variance of the current between slow samples */
    float unread_s, voiceless_s;              /* since the last current, and the last voltage */
    float age_s, idle_s;                      /* since the SoC was last searched for, and since the last load */
    float misfits;                            /* windows in a row that no particle explained */
    float moved_chance;                       /* that the SoC moves in a sleep, from the sleeps so far */
    float steady_v, steady_s, peak_c_rate, ended_c_rate, top_v; /* of the charger */
    float memory[PACKTWIN_TERMS];             /* of the model */
    float keep[PACKTWIN_STATES], drift[PACKTWIN_STATES]; /* how each state decays and wanders in the closed window */
    float row_share, noise_v, white_v2, least_score;     /* and what else its particles share */
    float residual_v, residual_sd_v;                     /* their weighted sums */
    float lowest, highest;                               /* the SoC that its voltage allows */
    int row;
    int doubt, search; /* why the next window must search for the SoC, and why the closed one does */
    int job, next, kept, count, status;
    unsigned random;
    packtwin_particle particles[PACKTWIN_PARTICLES];
};

/* What is assumed of every battery. A `walk` is the standard deviation that is gained in a day. */
typedef struct {
$tuning
} packtwin_tuning;

typedef struct {
$parameters
    packtwin_tuning tuning;
} packtwin_parameters;

extern const packtwin_parameters packtwin_model;

#ifdef __cplusplus
}
#endif

#endif
