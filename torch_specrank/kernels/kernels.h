// What the kernels share. Each returns 0, or 1 if it found no memory. Arrays are contiguous.
// All are built twice, for AVX2 and for AVX-512, and Python loads what the processor can run.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// As in video/noise.py.
#define ABNORMAL 9.f
#define ROUNDING (1.f / 12)

// Callers pass constants to such a function, for which the compiler then specialises it.
#define SPECIALISED static inline __attribute__((always_inline))
#define VECTORISED _Pragma("omp simd")
#define UNROLLED _Pragma("GCC unroll 16")

// Unlike fminf and fmaxf, these ignore NaN, and so take one instruction.
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

SPECIALISED float square(float x) { return x * x; }
SPECIALISED float clamp(float x, float low, float high) { return LESSER(GREATER(x, low), high); }

// logf for positive x, in a form that vectorises. With x = m 2^e and m in [0.71, 1.41),
// a Chebyshev fit gives log m to 1e-6.
SPECIALISED float logarithm(float x) {
    union { float value; int32_t bits; } m = {x};
    int32_t e = (m.bits - 0x3f3504f3) >> 23;
    m.bits -= e * (1 << 23);
    float r = m.value - 1, tail = -0.24929395f + r * (0.20455638f + r * (-0.18457219f + r * 0.1178544f));
    return e * 0.69314718f + r * (1.0000007f + r * (-0.50000737f + r * (0.33317917f + r * tail)));
}

// Likewise expf, for x in [-80, 80]: 2^e times Taylor's series of the remainder.
SPECIALISED float exponential(float x) {
    int32_t biased = (int32_t)(x * 1.442695f + 127.5f);
    union { int32_t bits; float value; } power = {biased << 23};
    float r = x - (biased - 127) * 0.69314718f;
    float tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)));
    return power.value * (1 + r * (1 + r * (0.5f + r * tail)));
}
