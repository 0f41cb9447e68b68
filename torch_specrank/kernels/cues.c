// What frames and backgrounds say at each pixel. The references are in video/cues.py, noise.py
// and mean.py, which explain the constants. Pictures have 1 or 3 planes of `size` pixels.
#include "kernels.h"

#define FLARE 16.f
#define WEBER 0.01f
#define LINEAR 3.f
#define SETTLED 64.f
#define SURE 10.f

SPECIALISED float brightness(const float *pixel, long size, const long channels) {
    return channels == 1 ? pixel[0] : (pixel[0] + pixel[size] + pixel[2 * size]) * (1.f / 3);
}

// The squared change that no gain explains, times the square of the light.
SPECIALISED float colour_change(const float *frame, const float *background, float seen,
                                float expected, long size, const long channels) {
    float sum = 0;
    UNROLLED for (long c = 0; c < channels; c++) {
        sum += square(frame[c * size] * expected - background[c * size] * seen);
    }
    return channels == 1 ? 0 : sum * (1.f / 3);
}

// The squared gradient, averaged over the channels.
SPECIALISED float edge(const float *pixel, long size, long width, const long channels) {
    float sum = 0;
    UNROLLED for (long c = 0; c < channels; c++) {
        const float *at = pixel + c * size;
        sum += square(at[1] - at[-1]) + square(at[width] - at[-width]);
    }
    return sum * (0.25f / channels);
}

// Loops for edges run over whole rows, and so wrap around at the border, which is then cleared.
static void clear_border(float *plane, long height, long width) {
    memset(plane, 0, width * sizeof(float));
    memset(plane + (height - 1) * width, 0, width * sizeof(float));
    for (long y = 0; y < height; y++) plane[y * width] = plane[y * width + width - 1] = 0;
}

// In a loop of its own, since the processor overlaps the rounds only of short ones.
static void take_logarithms(float *values, long count) {
    VECTORISED for (long i = 0; i < count; i++) values[i] = logarithm(values[i]);
}

SPECIALISED void cues_of_frame(const float *frame, const float *background, const float *previous,
                               const float *noise, float misfit, float *restrict cues,
                               float *restrict residuals, long height, long width,
                               const long channels) {
    long size = height * width;
    float *signed_residual = cues, *gain = cues + size, *residual = cues + 2 * size;
    float *motion = cues + 3 * size, *colour = cues + 4 * size, *hue = cues + 5 * size;
    float *edges = cues + 6 * size, *gain_edges = cues + 7 * size;
    VECTORISED for (long i = 0; i < size; i++) {
        float seen = brightness(frame + i, size, channels);
        float expected = brightness(background + i, size, channels);
        float per_light = 1 / square(fabsf(0.5f * (seen + expected)) + FLARE);
        float energy = colour_change(frame + i, background + i, seen, expected, size, channels) * per_light;
        colour[i] = 1 + energy / (noise[size + i] + misfit);
        hue[i] = 1 + energy * per_light * (1 / square(WEBER));
        gain[i] = (GREATER(seen, 0.f) + FLARE) / (GREATER(expected, 0.f) + FLARE);
        residuals[i] = seen - expected;
    }
    VECTORISED for (long i = 0; i < size; i++) {
        float per_deviation = 1 / sqrtf(noise[i] + misfit);
        signed_residual[i] = clamp(residuals[i] * per_deviation, -LINEAR, LINEAR);
        residual[i] = 1 + square(residuals[i] * per_deviation);
        motion[i] = 1 + square((residuals[i] - previous[i]) * per_deviation);
    }
    take_logarithms(gain, 5 * size);
    VECTORISED for (long i = width; i < size - width; i++) {
        float unit = (GREATER(brightness(frame + i, size, channels), 0.f) + FLARE) * WEBER;
        edges[i] = 1 + edge(frame + i, size, width, channels) / square(unit);
        gain_edges[i] = 1 + edge(gain + i, size, width, 1) * (1 / square(WEBER));
    }
    for (float *plane = edges; plane <= gain_edges; plane += size) {
        take_logarithms(plane + width, size - 2 * width);
        clear_border(plane, height, width);
    }
}

// Cues (count, 8, height, width), and each frame's residual in brightness. `previous` is that of
// the frame before the first; without it, the frames are no sequence, and follow their backgrounds.
int frame_cues(const float *frames, const float *backgrounds, const float *previous,
               const float *noise, const float *misfits, float *cues, float *residuals, long count,
               long channels, long height, long width) {
    long size = height * width;
    float *none = previous ? NULL : calloc(size, sizeof(float));
    if (!previous && !none) return 1;
    for (long t = 0; t < count; t++, cues += 8 * size, residuals += size) {
        const float *frame = frames + t * channels * size, *background = backgrounds + t * channels * size;
        const float *before = none ? none : t ? residuals - size : previous;
        if (channels == 3) cues_of_frame(frame, background, before, noise, misfits[t], cues, residuals, height, width, 3);
        else cues_of_frame(frame, background, before, noise, misfits[t], cues, residuals, height, width, 1);
    }
    free(none);
    return 0;
}

SPECIALISED void cues_of_scene(const float *background, const float *noise, const float *support,
                               const float *doubt, float *restrict cues, long height, long width,
                               const long channels) {
    long size = height * width;
    VECTORISED for (long i = 0; i < size; i++) {
        float grey = brightness(background + i, size, channels), colourfulness = 0;
        float per_least = 1 / square((GREATER(grey, 0.f) + FLARE) * WEBER);
        UNROLLED for (long c = 0; c < channels; c++) colourfulness += square(background[c * size + i] - grey);
        cues[i] = per_least;
        cues[size + i] = 1 + noise[i] * per_least;
        cues[2 * size + i] = 1 + colourfulness * (1.f / channels) * per_least;
        cues[3 * size + i] = 1 + noise[2 * size + i] / noise[i];
        cues[4 * size + i] = 1 + LESSER(support[i], SETTLED);
        cues[5 * size + i] = 1 + doubt[i] * SURE;
    }
    VECTORISED for (long i = width; i < size - width; i++) {
        cues[i] = 1 + cues[i] * edge(background + i, size, width, channels);
    }
    take_logarithms(cues, 6 * size);
    clear_border(cues, height, width);
}

// Cues (6, height, width) of one background.
int scene_cues(const float *background, const float *noise, const float *support,
               const float *doubt, float *cues, long channels, long height, long width) {
    if (channels == 3) cues_of_scene(background, noise, support, doubt, cues, height, width, 3);
    else cues_of_scene(background, noise, support, doubt, cues, height, width, 1);
    return 0;
}

SPECIALISED void energies_of_frame(const float *frame, const float *background,
                                   float *restrict residual, float *restrict colour, long size,
                                   const long channels) {
    VECTORISED for (long i = 0; i < size; i++) {
        float seen = brightness(frame + i, size, channels);
        float expected = brightness(background + i, size, channels);
        float light = square(fabsf(0.5f * (seen + expected)) + FLARE);
        residual[i] = seen - expected;
        colour[i] = colour_change(frame + i, background + i, seen, expected, size, channels) / light;
    }
}

// (2, count, size): each frame's residual in brightness, and then each one's energy in colour.
int energies(const float *frames, const float *backgrounds, float *out, long count, long channels,
             long size) {
    for (long t = 0; t < count; t++, frames += channels * size, backgrounds += channels * size) {
        float *residual = out + t * size, *colour = residual + count * size;
        if (channels == 3) energies_of_frame(frames, backgrounds, residual, colour, size, 3);
        else energies_of_frame(frames, backgrounds, residual, colour, size, 1);
    }
    return 0;
}

SPECIALISED void follow_level(float *restrict level, const float *count, const float *values,
                              const float *weights, long size, float share, float gain,
                              const long samples) {
    VECTORISED for (long i = 0; i < size; i++) {
        float excess = 0;
        UNROLLED for (long t = 0; t < samples; t++) {
            excess += (values[t * size + i] > level[i] ? share : share - 1) * weights[t * size + i];
        }
        float moved = level[i] * exponential(gain * excess / (count[i] + 1));
        level[i] = GREATER(moved, ROUNDING);
    }
}

// Moves `levels` (kinds, size) towards a quantile of `values` (kinds, samples, size).
int follow_quantile(float *levels, float *count, const float *values, const float *weights,
                    long kinds, long samples, long size, float share, float gain, float memory) {
    for (long t = 0; t < samples; t++) {
        VECTORISED for (long i = 0; i < size; i++) count[i] = LESSER(count[i] + weights[t * size + i], memory);
    }
    for (long kind = 0; kind < kinds; kind++, levels += size, values += samples * size) {
        if (samples == 1) follow_level(levels, count, values, weights, size, share, gain, 1);
        else if (samples == 2) follow_level(levels, count, values, weights, size, share, gain, 2);
        else follow_level(levels, count, values, weights, size, share, gain, samples);
    }
    return 0;
}

SPECIALISED void learn_pixels(float *restrict mean, float *restrict support, const float *noise,
                              const float *frames, const float *backgrounds, const float *shown,
                              const float *looks, const float *stale, float *restrict corrected,
                              long size, float most_support, float most_gain, const long count,
                              const long channels) {
    const float *last = backgrounds + (count - 1) * channels * size;
    VECTORISED for (long i = 0; i < size; i++) {
        float trust = 1 - stale[i], total = support[i] * trust * trust;
        UNROLLED for (long t = 0; t < count; t++) total += looks[t * size + i];
        total = clamp(total, 1, most_support);
        support[i] = total * trust;
        float most = sqrtf(ABNORMAL * (noise[i] + noise[size + i])) + 1e3f * stale[i];
        float per_total = 1 / total;
        UNROLLED for (long c = 0; c < channels; c++) {
            float unlit = GREATER(mean[c * size + i], 0.f) + FLARE / 2, patch = 0;
            float gain = unlit / (GREATER(last[c * size + i], 0.f) + FLARE / 2);
            UNROLLED for (long t = 0; t < count; t++) {
                long at = (t * channels + c) * size + i;
                patch += clamp(frames[at] - backgrounds[at], -most, most) * looks[t * size + i] * per_total;
            }
            mean[c * size + i] += patch * LESSER(gain, most_gain) * shown[c * size + i];
            corrected[c * size + i] = last[c * size + i] + patch;
        }
    }
}

// Updates `mean` and `support` from `count` frames. `corrected` gets the last one's background.
int learn_mean(float *mean, float *support, const float *noise, const float *frames,
               const float *backgrounds, const float *shown, const float *looks, const float *stale,
               float *corrected, long count, long channels, long size, float most_support, float most_gain) {
#define LEARN(COUNT, CHANNELS)                                                              \
    learn_pixels(mean, support, noise, frames, backgrounds, shown, looks, stale, corrected, \
                 size, most_support, most_gain, COUNT, CHANNELS)
    if (count == 2 && channels == 3) LEARN(2, 3);
    else if (count == 2) LEARN(2, 1);
    else LEARN(count, channels);
    return 0;
}
