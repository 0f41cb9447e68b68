// The layers of a small U-Net, with the channels last. The references are in video/network.py.
#include "kernels.h"

// A vector of sums has two lanes for each output, one for each of a pair of inputs. So even with
// AVX-512 it is filled by 8 outputs.
#ifdef __AVX512F__
enum { OUTPUTS = 8 };
#else
enum { OUTPUTS = 4 };
#endif
typedef float Sums __attribute__((vector_size(8 * OUTPUTS), aligned(4), may_alias));
typedef float Outputs __attribute__((vector_size(4 * OUTPUTS), aligned(4), may_alias));
typedef uint64_t Pair __attribute__((aligned(4), may_alias));
typedef uint64_t Pairs __attribute__((vector_size(8 * OUTPUTS)));
typedef int32_t Bits __attribute__((vector_size(4 * OUTPUTS)));

SPECIALISED Sums repeated(const float *pair) { return (Sums)((Pairs){0} + *(Pair *)pair); }
SPECIALISED Outputs relu(Outputs x) { return (Outputs)((Bits)x & (x > 0)); }

SPECIALISED Outputs summed(Sums lanes) {
    lanes += (Sums)((Pairs)lanes >> 32);
    return (Outputs)__builtin_convertvector((Pairs)lanes, Bits);
}

// The rows under a kernel, and the strides to their next pixel and their next pair of inputs.
typedef struct { const float *starts[3]; long pixel, pair; } Rows;

typedef struct {
    const float *kernel, *bias;  // (side, pairs under a row of the kernel, outputs, 2), (outputs)
    long inputs, outputs, side, stride, dilation;
} Layer;

// A few `vectors` of outputs from `channel` on, for a few `pixels`, whose sums stay in registers.
// The first pixel's inputs lie `offset` into the rows, and `step` leads to that of the next.
SPECIALISED void convolve_block(const Layer *layer, const Rows *in, long offset, long channel,
                                const float *addend, float *out, const int pixels,
                                const int vectors, const long step) {
    Sums sums[16][3];
    const float *kernel = layer->kernel + 2 * channel;
    const long outputs = layer->outputs, runs = layer->dilation == 1 ? 1 : layer->side;
    const long pairs = layer->side * layer->inputs / runs / 2;  // that lie in one run
    UNROLLED for (int p = 0; p < pixels; p++) {
        UNROLLED for (int v = 0; v < vectors; v++) sums[p][v] = (Sums){0};
    }
    for (long down = 0; down < layer->side; down++) {
        for (long across = 0; across < runs; across++) {
            const float *input = in->starts[down] + offset + layer->dilation * across * in->pixel;
            for (long pair = 0; pair < pairs; pair++, input += in->pair, kernel += 2 * outputs) {
                UNROLLED for (int p = 0; p < pixels; p++) {
                    Sums both = repeated(input + p * step);
                    UNROLLED for (int v = 0; v < vectors; v++) sums[p][v] += both * ((Sums *)kernel)[v];
                }
            }
        }
    }
    const Outputs *bias = (Outputs *)(layer->bias + channel);
    UNROLLED for (int p = 0; p < pixels; p++) {
        UNROLLED for (int v = 0; v < vectors; v++) {
            long at = p * outputs + channel + v * OUTPUTS;
            Outputs sum = summed(sums[p][v]) + bias[v];
            if (addend) sum += *(Outputs *)(addend + at);
            *(Outputs *)(out + at) = sum;
        }
    }
}

// The last block of a row overlaps the one before, so a row must have at least `pixels`.
SPECIALISED void convolve_blocks(const Layer *layer, const Rows *in, const float *addend, float *out,
                                 long width, const int pixels, const int vectors, const long step) {
    for (long channel = 0; channel < layer->outputs; channel += vectors * OUTPUTS) {
        for (long start = 0; start < width; start += pixels) {
            long x = LESSER(start, width - pixels), at = x * layer->outputs;
            convolve_block(layer, in, x * step, channel, addend ? addend + at : NULL, out + at,
                           pixels, vectors, step);
        }
    }
}

// A block about fills the registers. It is specialised for the network's shapes, since a step that
// is not a constant takes a register for each pixel.
static void convolve_row(const Layer *layer, const Rows *in, const float *addend, float *out, long width) {
    long step = layer->stride * in->pixel, vectors = layer->outputs / OUTPUTS;
#define BLOCKS(PIXELS, VECTORS, STEP)                              \
    if (width >= PIXELS && vectors % VECTORS == 0 && step == STEP) \
    return convolve_blocks(layer, in, addend, out, width, PIXELS, VECTORS, STEP)
#ifdef __AVX512F__
    BLOCKS(7, 3, 24);
    BLOCKS(8, 3, 32);
    BLOCKS(7, 3, 48);
    BLOCKS(10, 2, 2);
    BLOCKS(10, 2, 24);
    BLOCKS(16, 1, 16);
#else
    BLOCKS(4, 3, 24);
    BLOCKS(4, 3, 32);
    BLOCKS(4, 3, 48);
    BLOCKS(5, 2, 2);
    BLOCKS(5, 2, 24);
    BLOCKS(5, 2, 16);
#endif
    convolve_blocks(layer, in, addend, out, width, 1, 1, step);
}

// A row's relu, or the relu of that plus a `coarse` row, each of whose pixels covers two.
static void rectify_row(const float *fine, const float *coarse, float *out, long width, long inputs) {
    if (!coarse) {
        VECTORISED for (long i = 0; i < width * inputs; i++) out[i] = GREATER(fine[i], 0.f);
        return;
    }
    for (long x = 0; x < width; x++, fine += inputs, out += inputs) {
        const Outputs *above = (Outputs *)(coarse + (x >> 1) * inputs);
        for (long v = 0; v < inputs / OUTPUTS; v++) {
            ((Outputs *)out)[v] = relu(relu(((Outputs *)fine)[v]) + above[v]);
        }
    }
}

// conv2d of (count, height, width, inputs), rectified as above and padded with zeros, plus an
// `addend`, which is the same for each picture if it `is_shared`. A kernel of side 2 is for the
// cues: it reads them as they are, channels first, with a row's two pixels as a pair.
// Other kernels have a side of 3. Their inputs, and all outputs, are a multiple of 8.
int convolve(const float *pictures, const float *coarse, const float *kernel, const float *bias,
             const float *addend, float *out, long count, long height, long width, long inputs,
             long outputs, long side, long stride, long dilation, long is_shared) {
    Layer layer = {kernel, bias, inputs, outputs, side, stride, dilation};
    long out_height = (height + stride - 1) / stride, out_width = (width + stride - 1) / stride;
    long out_line = out_width * outputs, pad = (side - 1) / 2 * dilation, line = width * inputs;
    long coarse_height = (height + 1) / 2, coarse_line = (width + 1) / 2 * inputs;
    // Only the rows in the kernel's reach are kept, so they stay in the cache. The last is zeros.
    long reach = 2 * pad + 1, padded_line = line + 2 * pad * inputs;
    float *ring = calloc((reach + 1) * padded_line, sizeof(float));
    if (!ring) return 1;
    for (long t = 0; t < count; t++, pictures += height * line) {
        for (long y = 0, ready = 0; y < out_height; y++, out += out_line) {
            Rows in = {{pictures + 2 * y * width, pictures + (2 * y + 1) * width}, 1, height * width};
            if (pad) {
                for (; ready < LESSER(y * stride + pad + 1, height); ready++) {
                    const float *above = coarse ? coarse + (t * coarse_height + ready / 2) * coarse_line : NULL;
                    float *row = ring + ready % reach * padded_line + pad * inputs;
                    rectify_row(pictures + ready * line, above, row, width, inputs);
                }
                in.pixel = inputs, in.pair = 2;
                for (long down = 0, row = y * stride - pad; down < side; down++, row += dilation) {
                    in.starts[down] = ring + (0 <= row && row < height ? row % reach : reach) * padded_line;
                }
            }
            const float *own = addend ? addend + ((is_shared ? 0 : t * out_height) + y) * out_line : NULL;
            convolve_row(&layer, &in, own, out, out_width);
        }
    }
    free(ring);
    return 0;
}

// Cells (count, height, width, 8) to logits (count, 2, 2 height, 2 width). What each pixel's gate
// lets through is the larger of two planes of its `cues` (count, planes, 2 height, 2 width).
int unfold_logits(const float *cells, const float *cues, float *logits, long count, long height,
                  long width, long planes, long first, long second) {
    long size = 4 * height * width, line = 2 * width;
    float *rows = malloc(4 * line * sizeof(float));
    if (!rows) return 1;
    const float *ghosts = rows + 2 * line, *gates = rows + 3 * line;
    for (long t = 0; t < count; t++, cues += planes * size, logits += 2 * size) {
        for (long y = 0; y < height; y++, cells += 8 * width) {
            VECTORISED for (long x = 0; x < width; x++) {
                UNROLLED for (long k = 0; k < 4; k++) ((Pair *)rows)[k * width + x] = ((Pair *)cells)[4 * x + k];
            }
            for (long row = 0, at = 2 * y * line; row < 2; row++, at += line) {
                VECTORISED for (long x = 0; x < line; x++) {
                    float gated = gates[x] * GREATER(cues[first * size + at + x], cues[second * size + at + x]);
                    logits[at + x] = rows[row * line + x] + gated;
                    logits[size + at + x] = ghosts[x] + gated;
                }
            }
        }
    }
    free(rows);
    return 0;
}
