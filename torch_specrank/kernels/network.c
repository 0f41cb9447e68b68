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

// A picture by its strides in floats: to the next row, the next pixel and the next pair of inputs.
typedef struct { const float *first; long row, pixel, pair; } Picture;

typedef struct {
    const float *kernel, *bias;  // (side, pairs under a row of the kernel, outputs, 2), (outputs)
    long inputs, outputs, side, stride, dilation;
} Layer;

// A few `vectors` of outputs from `channel` on, for a few `pixels`, whose sums stay in registers.
// `corner` is the first input of the first pixel, and `step` leads to that of the next.
SPECIALISED void convolve_block(const Layer *layer, Picture in, const float *corner, long channel,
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
            const float *input = corner + layer->dilation * (down * in.row + across * in.pixel);
            for (long pair = 0; pair < pairs; pair++, input += in.pair, kernel += 2 * outputs) {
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
SPECIALISED void convolve_blocks(const Layer *layer, Picture in, const float *addend, float *out,
                                 long height, long width, const int pixels, const int vectors,
                                 const long step) {
    for (long y = 0; y < height; y++) {
        for (long channel = 0; channel < layer->outputs; channel += vectors * OUTPUTS) {
            for (long start = 0; start < width; start += pixels) {
                long x = LESSER(start, width - pixels), at = (y * width + x) * layer->outputs;
                const float *corner = in.first + y * layer->stride * in.row + x * step;
                convolve_block(layer, in, corner, channel, addend ? addend + at : NULL, out + at,
                               pixels, vectors, step);
            }
        }
    }
}

// A block about fills the registers. It is specialised for the network's shapes, since a step that
// is not a constant takes a register for each pixel.
static void convolve_picture(const Layer *layer, Picture in, const float *addend, float *out,
                             long height, long width) {
    long step = layer->stride * in.pixel, vectors = layer->outputs / OUTPUTS;
#define BLOCKS(PIXELS, VECTORS, STEP)                              \
    if (width >= PIXELS && vectors % VECTORS == 0 && step == STEP) \
    return convolve_blocks(layer, in, addend, out, height, width, PIXELS, VECTORS, STEP)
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
    convolve_blocks(layer, in, addend, out, height, width, 1, 1, step);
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
// Other inputs, and the outputs, are a multiple of 8.
int convolve(const float *pictures, const float *coarse, const float *kernel, const float *bias,
             const float *addend, float *out, long count, long height, long width, long inputs,
             long outputs, long side, long stride, long dilation, long is_shared) {
    Layer layer = {kernel, bias, inputs, outputs, side, stride, dilation};
    long out_height = (height + stride - 1) / stride, out_width = (width + stride - 1) / stride;
    long size = out_height * out_width * outputs, pad = (side - 1) / 2 * dilation;
    long line = width * inputs, margin = pad * inputs, padded_line = line + 2 * margin;
    long coarse_height = (height + 1) / 2, coarse_line = (width + 1) / 2 * inputs;
    float *padded = pad ? malloc((height + 2 * pad) * padded_line * sizeof(float)) : NULL;
    if (pad && !padded) return 1;
    for (long t = 0; t < count; t++, pictures += height * line) {
        Picture in = {pictures, width, 1, height * width};
        if (pad) {
            float *row = padded + pad * padded_line + margin;
            memset(padded, 0, (row - padded) * sizeof(float));
            for (long y = 0; y < height; y++, row += padded_line) {
                const float *above = coarse ? coarse + (t * coarse_height + y / 2) * coarse_line : NULL;
                long zeros = y + 1 < height ? 2 * margin : margin + pad * padded_line;
                rectify_row(pictures + y * line, above, row, width, inputs);
                memset(row + line, 0, zeros * sizeof(float));
            }
            in = (Picture){padded, padded_line, inputs, 2};
        }
        const float *own = addend && !is_shared ? addend + t * size : addend;
        convolve_picture(&layer, in, own, out + t * size, out_height, out_width);
    }
    free(padded);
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
