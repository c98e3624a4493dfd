/* Steps an export through seeded samples, both sound and hostile, and fails if it ever breaks its promises. */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "packtwin.h"

#define REQUIRE(condition) \
    if (!(condition)) { \
        printf("%s fails in round %d\n", #condition, round); \
        return 1; \
    }

static float uniform(float low, float high) { return low + (high - low) * (float)rand() / (float)RAND_MAX; }

static float spoil(float value, float chance)
{
    static const float wild[] = {NAN, INFINITY, -INFINITY, FLT_MAX, -FLT_MAX, FLT_MIN,
                                 1e-42f, 0.0f, -0.0f, -1.0f, 1e9f, 899.0f};
    const unsigned bits = (unsigned)rand() * 65599u;

    if (uniform(0.0f, 1.0f) >= chance) {
        return value;
    }
    switch (rand() % 3) {
    case 0:
        return wild[(unsigned)rand() % (sizeof wild / sizeof *wild)];
    case 1:
        return value * uniform(-30.0f, 30.0f);
    default:
        memcpy(&value, &bits, sizeof value);
        return value;
    }
}

/* Arguments: the seed, and the number of rounds. The battery is one cell of about 3 Ah, which rests at 3.7 V midway. */
int main(int count, char **arguments)
{
    static const float chances[] = {0.0f, 0.01f, 0.2f, 1.0f}, steps_s[] = {0.0f, 0.01f, 1.0f, 1.0f, 30.0f, 800.0f};
    static unsigned char saved[PACKTWIN_SAVED_BYTES];
    packtwin_state *state = malloc(sizeof *state);
    packtwin_estimate found;
    int round, n;

    if (count != 3) {
        return 2;
    }
    srand((unsigned)atoi(arguments[1]));
    packtwin_init(state);
    for (round = 0; round < atoi(arguments[2]); round++) {
        const float chance = chances[rand() % 4], dt_s = steps_s[rand() % 6], swing = uniform(0.0f, 1.0f);
        const float current_a = uniform(-6.0f, 4.0f) * (float)(rand() % 2), voltage_v = uniform(2.4f, 4.4f);
        for (n = 0; n < 300; n++) {
            packtwin_step(state, spoil(dt_s, chance), spoil(current_a + swing * uniform(-3.0f, 3.0f), chance),
                          spoil(voltage_v, chance), spoil(25.0f, chance), &found);
            REQUIRE(0.0f <= found.soc_low && found.soc_low <= found.soc)
            REQUIRE(found.soc <= found.soc_high && found.soc_high <= 1.0f)
            REQUIRE(found.capacity_ah > 0.5f && found.capacity_ah < 7.0f && fabsf(found.offset_a) < 1.0f)
            REQUIRE(found.status >= PACKTWIN_OK && found.status <= PACKTWIN_DEGRADED)
        }
        REQUIRE(packtwin_restore(state, saved, packtwin_save(state, saved, sizeof saved)))
        REQUIRE(!packtwin_save(state, saved, 100u) && !packtwin_set_soc(state, NAN, 0.1f))
        if (rand() % 10 == 0) {
            packtwin_set_soc(state, spoil(uniform(0.0f, 1.0f), 0.3f), spoil(0.01f, 0.3f));
        }
    }
    /* After all that, it still tells a low battery from a high one. */
    for (round = 0; round < 2; round++) {
        for (n = 0; n < 3000; n++) {
            packtwin_step(state, n ? 1.0f : 1e5f, 0.0f, round ? 4.05f : 3.4f, 25.0f, &found);
        }
        REQUIRE(round ? found.soc_high > 0.8f : found.soc_low < 0.3f)
    }
    for (n = 0; n < 200; n++) {
        packtwin_step(state, 1.0f, 0.0f, NAN, 25.0f, &found);
    }
    REQUIRE(found.status == PACKTWIN_DEGRADED)
    free(state);
    return 0;
}
