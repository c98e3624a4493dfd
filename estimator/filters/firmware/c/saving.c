/* ==== Saving ====
 *
 * The bytes are 32-bit words, lowest byte first: the format, the model's digest, the number of words that follow, the
 * state up to its last living particle, and the CRC-32 of all before it.
 */

#define FORMAT 0x01575450u /* "PTW", and version 1 */
#define HEAD_WORDS 3u
#define PARTICLE_WORDS ((unsigned)sizeof(packtwin_particle) / 4u)
#define SHARED_WORDS ((unsigned)sizeof(packtwin_state) / 4u - PACKTWIN_PARTICLES * PARTICLE_WORDS)

typedef union {
    unsigned bits;
    unsigned char bytes[4];
} native_word;

static unsigned word_at(const unsigned char *bytes, unsigned n)
{
    bytes += 4u * n;
    return (unsigned)bytes[0] | (unsigned)bytes[1] << 8 | (unsigned)bytes[2] << 16 | (unsigned)bytes[3] << 24;
}

static void put_word(unsigned char *bytes, unsigned n, unsigned bits)
{
    unsigned i;

    for (i = 0u; i < 4u; i++) {
        bytes[4u * n + i] = (unsigned char)(bits >> 8u * i);
    }
}

static unsigned crc32_of(const unsigned char *bytes, unsigned words)
{
    unsigned crc = 0xffffffffu, n, bit;

    for (n = 0u; n < words; n++) {
        crc ^= word_at(bytes, n);
        for (bit = 0u; bit < 32u; bit++) {
            crc = crc & 1u ? crc >> 1 ^ 0xedb88320u : crc >> 1;
        }
    }
    return ~crc;
}

unsigned packtwin_save(const packtwin_state *state, unsigned char *bytes, unsigned room)
{
    const unsigned words = SHARED_WORDS + (unsigned)state->count * PARTICLE_WORDS;
    const unsigned size = 4u * (HEAD_WORDS + words + 1u);
    const unsigned char *next = (const unsigned char *)state;
    native_word native;
    unsigned n, i;

    if (room < size) {
        return 0u;
    }
    put_word(bytes, 0u, FORMAT);
    put_word(bytes, 1u, MODEL.digest);
    put_word(bytes, 2u, words);
    for (n = 0u; n < words; n++) {
        for (i = 0u; i < 4u; i++) {
            native.bytes[i] = *next++;
        }
        put_word(bytes, HEAD_WORDS + n, native.bits);
    }
    put_word(bytes, HEAD_WORDS + words, crc32_of(bytes, HEAD_WORDS + words));
    return size;
}

/* The saved copy of one of this state's members. */
static unsigned saved(const unsigned char *bytes, const packtwin_state *state, const int *member)
{
    return word_at(bytes, HEAD_WORDS + (unsigned)((const char *)member - (const char *)state) / 4u);
}

/* Whether so many saved words make a state. A checksum is no proof that its indices are safe, so they are checked. */
static int is_sound(const unsigned char *bytes, unsigned words, const packtwin_state *state)
{
    const unsigned count = saved(bytes, state, &state->count), job = saved(bytes, state, &state->job);
    unsigned n;

    if (count < 1u || count > (unsigned)MODEL.particles || words != SHARED_WORDS + count * PARTICLE_WORDS) {
        return 0;
    }
    for (n = 0u; n < count; n++) {
        if (saved(bytes, state, &state->particles[n].regime) >= (unsigned)MODEL.regimes) {
            return 0;
        }
    }
    /* A search that is under way has shared out the room that there was. */
    if (job == FOLLOW && saved(bytes, state, &state->search) && count != (unsigned)MODEL.particles) {
        return 0;
    }
    if (job == FOLLOW && (saved(bytes, state, &state->next) >= count || saved(bytes, state, &state->kept) > count)) {
        return 0;
    }
    return job < JOBS && saved(bytes, state, &state->doubt) < DOUBTS && saved(bytes, state, &state->search) < DOUBTS
           && saved(bytes, state, &state->row) < (unsigned)MODEL.temperatures - 1u && (job != THIN || count > 1u);
}

int packtwin_restore(packtwin_state *state, const unsigned char *bytes, unsigned size)
{
    unsigned char *next = (unsigned char *)state;
    native_word native;
    unsigned words, n, i;

    if (size < 4u * (HEAD_WORDS + SHARED_WORDS + 1u) || word_at(bytes, 0u) != FORMAT
        || word_at(bytes, 1u) != MODEL.digest) {
        return 0;
    }
    words = word_at(bytes, 2u);
    if (words > size / 4u - HEAD_WORDS - 1u || word_at(bytes, HEAD_WORDS + words) != crc32_of(bytes, HEAD_WORDS + words)
        || !is_sound(bytes, words, state)) {
        return 0;
    }
    clear(state, sizeof *state);
    for (n = 0u; n < words; n++) {
        native.bits = word_at(bytes, HEAD_WORDS + n);
        for (i = 0u; i < 4u; i++) {
            *next++ = native.bytes[i];
        }
    }
    return 1;
}
