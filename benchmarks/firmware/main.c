/* A bare image that steps through samples.bin, and counts each call's instructions and the deepest stack.
 *
 * It writes results.bin, and saved.bin with the last state. If start.bin holds a saved state, it goes on from that.
 * Files go through semihosting, without the C library, of which Debian has no big-endian build.
 */
#include <stddef.h>

#include "packtwin.h"

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, READING = 1, WRITING = 5, ENDED_WELL = 0x20026, FAILED = 0x20023 };
enum { BLOCK = 1024, PAINTED_WORDS = 1024 };

#define PAINT 0xdeadbeefu

static struct {
    float restarts, dt_s, current_a, voltage_v, temperature_c;
} samples[BLOCK];

static struct {
    float soc, soc_low, soc_high, capacity_ah;
    unsigned status, ticks, stack_bytes, state_bytes;
} results[BLOCK];

static packtwin_state state;
static unsigned char saved[PACKTWIN_SAVED_BYTES];

void run(void);

#if __ARM_ARCH_PROFILE == 'M'
#define TRAP "bkpt 0xab"
#define SYSTICK ((volatile unsigned *)0xe000e010u)
#define TICKS_MASK 0xffffffu

void reset(void)
{
#ifdef __ARM_FP
    *(volatile unsigned *)0xe000ed88u = 0xf00000u; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb");
#endif
    SYSTICK[1] = TICKS_MASK;
    SYSTICK[0] = 5u;
    run();
}

static unsigned ticks(void) { return ~SYSTICK[2]; }

extern char stack_top[];
__attribute__((section(".vectors"), used)) static void *const vectors[] = {stack_top, (void *)reset};
#else
#define TRAP "svc 0x123456"
#define TICKS_MASK 0xffffffffu

/* Turns on the floating-point unit and the cycle counter. */
__attribute__((section(".vectors"), naked)) void reset(void)
{
    __asm__ volatile("setend be\n mov sp, #0x3f0000\n mov r0, #0xf00000\n mcr p15, 0, r0, c1, c0, 2\n isb\n"
                     "mov r0, #0x40000000\n vmsr fpexc, r0\n mov r0, #1\n mcr p15, 0, r0, c9, c12, 0\n"
                     "mov r0, #0x80000000\n mcr p15, 0, r0, c9, c12, 1\n b run");
}

static unsigned ticks(void)
{
    unsigned count;

    __asm__ volatile("mrc p15, 0, %0, c9, c13, 0" : "=r"(count));
    return count;
}
#endif

#ifdef __ARM_BIG_ENDIAN
/* QEMU reads the arguments of a call as little-endian. */
#define FOR_HOST(word) __builtin_bswap32((unsigned)(word))

void *memset(void *to, int value, size_t size)
{
    for (volatile unsigned char *next = to; size-- > 0;) {
        *next++ = (unsigned char)value;
    }
    return to;
}

/* The compiler calls this only for structs, which are whole words. */
void *memcpy(void *to, const void *from, size_t size)
{
    for (size_t n = 0; n < size / 4; n++) {
        ((volatile unsigned *)to)[n] = ((const unsigned *)from)[n];
    }
    return to;
}

float sqrtf(float x)
{
    __asm__("vsqrt.f32 %0, %0" : "+t"(x));
    return x;
}
#else
#define FOR_HOST(word) ((unsigned)(word))
#endif

static unsigned trap(unsigned operation, unsigned argument)
{
    register unsigned r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;

    __asm__ volatile(TRAP : "+r"(r0) : "r"(r1) : "memory", "lr");
    return r0;
}

static unsigned ask_host(unsigned operation, unsigned first, unsigned second, unsigned third)
{
    const unsigned arguments[] = {FOR_HOST(first), FOR_HOST(second), FOR_HOST(third)};

    return trap(operation, (unsigned)arguments);
}

#define OPEN_FILE(name, mode) ask_host(OPEN, (unsigned)name, mode, sizeof name - 1)

static unsigned read_file(unsigned file, void *to, unsigned size)
{
    return size - ask_host(READ, file, (unsigned)to, size);
}

/* Step through a block of samples. The stack below this function is painted, and then searched for the deepest mark. */
__attribute__((noinline)) static void step_through(unsigned rows)
{
    volatile unsigned *top;
    packtwin_estimate estimate;
    unsigned n, deepest = PAINTED_WORDS;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (n = 1; n <= PAINTED_WORDS; n++) {
        *(top - n) = PAINT;
    }
    for (n = 0; n < rows; n++) {
        unsigned began;
        if (samples[n].restarts != 0.0f) {
            packtwin_init(&state);
        }
        began = ticks();
        packtwin_step(&state, samples[n].dt_s, samples[n].current_a, samples[n].voltage_v, samples[n].temperature_c,
                      &estimate);
        results[n].ticks = (ticks() - began) & TICKS_MASK;
        results[n].soc = estimate.soc;
        results[n].soc_low = estimate.soc_low;
        results[n].soc_high = estimate.soc_high;
        results[n].capacity_ah = estimate.capacity_ah;
        results[n].status = (unsigned)estimate.status;
    }
    while (*(top - deepest) == PAINT) {
        deepest--;
    }
    for (n = 0; n < rows; n++) {
        results[n].stack_bytes = 4u * deepest;
        results[n].state_bytes = sizeof state;
    }
}

void run(void)
{
    const unsigned in = OPEN_FILE("samples.bin", READING), out = OPEN_FILE("results.bin", WRITING);
    unsigned rows, size = read_file(OPEN_FILE("start.bin", READING), saved, sizeof saved);

    packtwin_init(&state);
    if (size > 0u && !packtwin_restore(&state, saved, size)) {
        trap(EXIT, FAILED);
    }
    while ((rows = read_file(in, samples, sizeof samples)) > 0u) {
        unsigned whole = 0u;
        for (; rows >= sizeof samples[0]; rows -= sizeof samples[0]) {
            whole++;
        }
        step_through(whole);
        ask_host(WRITE, out, (unsigned)results, whole * sizeof results[0]);
    }
    size = packtwin_save(&state, saved, sizeof saved);
    ask_host(WRITE, OPEN_FILE("saved.bin", WRITING), (unsigned)saved, size);
    trap(EXIT, ENDED_WELL);
}
