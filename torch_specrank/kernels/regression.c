// A robust regression of frames on a few pictures. The reference is in video/fit.py.
#include "kernels.h"

#define PER_QUARTILE 9.85f
enum { ROUNDS = 2, THINNING = 5 };

// A variance, from the lower quartile of every few `squares`. Such floats are in the order of
// their bits, so the quartile is found bit by bit, with no branch to mispredict.
static float misfit(const float *squares, long count, int32_t *bits) {
    long kept = (count + THINNING - 1) / THINNING, below = (kept - 1) / 4;
    for (long i = 0; i < kept; i++) memcpy(bits + i, squares + i * THINNING, sizeof(float));
    union { int32_t bits; float value; } quartile = {0};
    for (int32_t bit = 1 << 30; bit; bit >>= 1) {
        int32_t trial = quartile.bits | bit, under = 0;
        _Pragma("omp simd reduction(+ : under)") for (long i = 0; i < kept; i++) under += bits[i] < trial;
        if (under <= below) quartile.bits = trial;
    }
    return quartile.value * PER_QUARTILE + ROUNDING;
}

static float dot(const float *a, const float *b, long count) {
    float sum = 0;
    _Pragma("omp simd reduction(+ : sum) simdlen(32)") for (long i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

// Gauss and Jordan's elimination of a positive definite (terms, terms + 1), with its right side.
static void solve(double *system, long terms, float *solution) {
    long line = terms + 1;
    for (long pivot = 0; pivot < terms; pivot++) {
        for (long row = 0; row < terms; row++) {
            double factor = row == pivot ? 0 : system[row * line + pivot] / system[pivot * line + pivot];
            for (long column = pivot; column < line; column++) {
                system[row * line + column] -= factor * system[pivot * line + column];
            }
        }
    }
    for (long row = 0; row < terms; row++) solution[row] = system[row * line + terms] / system[row * line + row];
}

// The coefficients of `frames` (count, size). `results` (2, count) gets each one's misfit, and its
// share of samples over their limits. `known` holds four rows of `samples`: the mean, a recent
// background, the trust and the limits. `design` is (terms, samples).
int robust_regression(const float *frames, const int64_t *sampled, const float *known,
                      const float *design, const float *ridge, float *coefficients, float *results,
                      long count, long size, long samples, long terms, float black, float white) {
    const float *mean = known, *anchor = mean + samples, *trust = anchor + samples, *limits = trust + samples;
    long line = terms + 1;
    double *system = malloc(terms * line * sizeof(double) + 5 * samples * sizeof(float));
    if (!system) return 1;
    float *target = (float *)(system + terms * line), *squares = target + samples;
    float *weights = squares + samples, *row = weights + samples;
    int32_t *bits = (int32_t *)(row + samples);
    for (long t = 0; t < count; t++, frames += size, coefficients += terms) {
        for (long i = 0; i < samples; i++) {
            target[i] = frames[sampled[i]] - mean[i];
            squares[i] = square(frames[sampled[i]] - anchor[i]);
        }
        for (int round = 0; round < ROUNDS; round++) {
            float per_scale = 1 / (ABNORMAL * misfit(squares, samples, bits));
            VECTORISED for (long i = 0; i < samples; i++) weights[i] = trust[i] / square(1 + squares[i] * per_scale);
            for (long a = 0; a < terms; a++) {
                VECTORISED for (long i = 0; i < samples; i++) row[i] = design[a * samples + i] * weights[i];
                for (long b = a; b < terms; b++) {
                    system[a * line + b] = system[b * line + a] = dot(row, design + b * samples, samples);
                }
                system[a * line + a] += ridge[a];
                system[a * line + terms] = dot(row, target, samples);
            }
            solve(system, terms, coefficients);
            memcpy(row, mean, samples * sizeof(float));
            for (long a = 0; a < terms; a++) {
                VECTORISED for (long i = 0; i < samples; i++) row[i] += coefficients[a] * design[a * samples + i];
            }
            VECTORISED for (long i = 0; i < samples; i++) {
                squares[i] = square(clamp(row[i], black, white) - mean[i] - target[i]);
            }
        }
        int32_t over = 0;
        _Pragma("omp simd reduction(+ : over)") for (long i = 0; i < samples; i++) over += squares[i] > limits[i];
        results[t] = misfit(squares, samples, bits);
        results[count + t] = (float)over / samples;
    }
    free(system);
    return 0;
}

// For each row of `coefficients` (count, 1 + pictures), an offset plus a sum of `basis`
// (pictures, size), clipped. The first of those is the mean, whose gain about its `centre` is
// counted from 1.
int combine(const float *coefficients, const float *basis, float *out, long count, long pictures,
            long size, float centre, float black, float white) {
    enum { RUN = 1024 };  // of pixels, whose sums stay in the cache
    for (long t = 0; t < count; t++, coefficients += 1 + pictures, out += size) {
        for (long start = 0; start < size; start += RUN) {
            long stop = LESSER(start + RUN, size);
            float offset = coefficients[0] - coefficients[1] * centre, gain = 1 + coefficients[1];
            VECTORISED for (long i = start; i < stop; i++) out[i] = offset + gain * basis[i];
            for (long picture = 1; picture < pictures; picture++) {
                float share = coefficients[1 + picture];
                VECTORISED for (long i = start; i < stop; i++) out[i] += share * basis[picture * size + i];
            }
            VECTORISED for (long i = start; i < stop; i++) out[i] = clamp(out[i], black, white);
        }
    }
    return 0;
}
