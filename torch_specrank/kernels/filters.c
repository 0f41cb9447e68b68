// Resampling and smoothing. The references are in video/filters.py.
#include "kernels.h"

// Bytes (count, 2 height, 2 width, channels) to their means over 2 x 2, (count, channels, height,
// width). There are 1 or 3 channels.
int halve(const uint8_t *frames, float *out, long count, long channels, long height, long width) {
    typedef uint32_t Two __attribute__((may_alias));  // sums; compilers split triples, but not sixes
    long line = 2 * width * channels, plane = height * width;
    uint16_t *sums = malloc(line * sizeof(uint16_t));
    if (!sums) return 1;
    for (long t = 0; t < count; t++) {
        for (long y = 0; y < height; y++, frames += 2 * line) {
            float *row = out + t * channels * plane + y * width;
            VECTORISED for (long i = 0; i < line; i++) sums[i] = frames[i] + frames[line + i];
            if (channels == 1) {
                VECTORISED for (long x = 0; x < width; x++) row[x] = 0.25f * (sums[2 * x] + sums[2 * x + 1]);
                continue;
            }
            VECTORISED for (long x = 0; x < width; x++) {
                int32_t red_green = ((Two *)sums)[3 * x], blue_red = ((Two *)sums)[3 * x + 1];
                int32_t green_blue = ((Two *)sums)[3 * x + 2];
                row[x] = 0.25f * ((red_green & 0xffff) + (blue_red >> 16));
                row[plane + x] = 0.25f * ((red_green >> 16) + (green_blue & 0xffff));
                row[2 * plane + x] = 0.25f * ((blue_red & 0xffff) + (green_blue >> 16));
            }
        }
    }
    free(sums);
    return 0;
}

// `line` has `radius` zeros at each end. Sums are made afresh, so that zeros stay exact.
SPECIALISED void box_row(const float *top, long rows, float *restrict line, const float *shares,
                         float *restrict out, long width, const long radius) {
    float *columns = line + radius, share = 1.f / rows;
    memcpy(columns, top, width * sizeof(float));
    long y = 1;
    for (; y + 1 < rows; y += 2) {
        VECTORISED for (long x = 0; x < width; x++) columns[x] += top[y * width + x] + top[(y + 1) * width + x];
    }
    if (y < rows) {
        VECTORISED for (long x = 0; x < width; x++) columns[x] += top[y * width + x];
    }
    VECTORISED for (long x = 0; x < width; x++) {
        float sum = 0;
        _Pragma("GCC unroll 21") for (long shift = 0; shift <= 2 * radius; shift++) sum += line[x + shift];
        out[x] = sum * shares[x] * share;
    }
}

// The mean of (count, height, width) over the part of a square window that is inside.
int box_mean(const float *planes, float *out, long count, long height, long width, long radius) {
    float *line = calloc(2 * (width + radius), sizeof(float));
    if (!line) return 1;
    float *shares = line + width + 2 * radius;
    for (long x = 0; x < width; x++) {
        shares[x] = 1.f / (LESSER(x + radius, width - 1) - GREATER(x - radius, 0) + 1);
    }
    for (long plane = 0; plane < count; plane++) {
        for (long y = 0; y < height; y++, out += width) {
            long first = GREATER(y - radius, 0), rows = LESSER(y + radius, height - 1) - first + 1;
            const float *top = planes + (plane * height + first) * width;
            switch (radius) {
            case 1: box_row(top, rows, line, shares, out, width, 1); break;
            case 2: box_row(top, rows, line, shares, out, width, 2); break;
            case 4: box_row(top, rows, line, shares, out, width, 4); break;
            case 5: box_row(top, rows, line, shares, out, width, 5); break;
            case 10: box_row(top, rows, line, shares, out, width, 10); break;
            default: box_row(top, rows, line, shares, out, width, radius);
            }
        }
    }
    free(line);
    return 0;
}

// Where pixel `at` of an axis of `large` lies between two pixels of one of `small`.
typedef struct { int32_t first, second; float weight; } Between;

static Between between(long at, long small, long large) {
    float place = GREATER((float)small / large * (at + 0.5f) - 0.5f, 0.f);
    int32_t first = (int32_t)place;
    return (Between){first, LESSER(first + 1, small - 1), place - first};
}

// Where scores (count, height, width), enlarged by bilinear interpolation, are positive.
int enlarge_mask(const float *scores, uint8_t *masks, long count, long height, long width,
                 long large_height, long large_width) {
    enum { RUN = 32 };  // of pixels; most runs are empty, and need no interpolation
    Between *columns = malloc(large_width * sizeof(Between) + width * sizeof(float));
    if (!columns) return 1;
    float *line = (float *)(columns + large_width);
    for (long x = 0; x < large_width; x++) columns[x] = between(x, width, large_width);
    for (long t = 0; t < count; t++, scores += height * width) {
        for (long y = 0; y < large_height; y++, masks += large_width) {
            Between row = between(y, height, large_height);
            const float *upper = scores + row.first * width, *lower = scores + row.second * width;
            int positive = 0;
            _Pragma("omp simd reduction(| : positive)") for (long x = 0; x < width; x++) {
                line[x] = upper[x] + row.weight * (lower[x] - upper[x]);
                positive |= line[x] > 0;
            }
            memset(masks, 0, large_width);
            for (long start = 0; positive && start < large_width; start += RUN) {
                long stop = LESSER(start + RUN, large_width);
                int any = 0;
                for (long x = columns[start].first; x <= columns[stop - 1].second; x++) any |= line[x] > 0;
                for (long x = start; any && x < stop; x++) {
                    float left = line[columns[x].first], right = line[columns[x].second];
                    masks[x] = left + columns[x].weight * (right - left) > 0;
                }
            }
        }
    }
    free(columns);
    return 0;
}
