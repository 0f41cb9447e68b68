// The body of recurrence.c, for one type of REAL.

typedef REAL NAMED(Lanes) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));
#define Lanes NAMED(Lanes)
#define EACH UNROLLED for (long k = 0; k < count; k++)

// A block's row is `count` vectors.
SPECIALISED void NAMED(step_rows)(const int32_t *starts, const int32_t *columns, const REAL *values,
                                  const Lanes *source, const Lanes *current, Lanes *following,
                                  const Lanes *factors, double *sums, long first, long last,
                                  const long count) {
    const Lanes *gain = factors, *shift = gain + count, *keep = shift + count;
    long entries = starts ? starts[last] : 0;
    for (; first < last; first += SUMMED_ROWS) {
        Lanes overlap[MOST_VECTORS] = {0}, squared[MOST_VECTORS] = {0};
        for (long row = first; row < LESSER(first + SUMMED_ROWS, last); row++) {
            Lanes product[MOST_VECTORS] = {0};
            long at = starts ? starts[row] : 0, end = starts ? starts[row + 1] : 0;
            for (long ahead = end + AHEAD <= entries ? AHEAD : 0; at < end; at++) {
                const Lanes *from = source + count * columns[at], *later = source + count * columns[at + ahead];
                for (long k = 0; k < count; k += 2) __builtin_prefetch(later + k);  // a line holds two
                EACH product[k] += values[at] * from[k];
            }
            EACH {
                Lanes x = current[count * row + k];
                Lanes y = gain[k] * product[k] - shift[k] * x - keep[k] * following[count * row + k];
                following[count * row + k] = y;
                overlap[k] += x * y;
                squared[k] += y * y;
            }
        }
        EACH for (long lane = 0; lane < LANES; lane++) {
            sums[k * LANES + lane] += overlap[k][lane];
            sums[(count + k) * LANES + lane] += squared[k][lane];
        }
    }
}

// On the rows from `first` to `last` of blocks of `width` columns:
//     following = gain * (A source) - shift * current - keep * following
// A is in CSR form, or zero without `starts`. `factors` is (3, width): gain, shift and keep.
// `sums` (2, width) gains the inner products of `following` with `current`, and with itself.
int NAMED(recurrence_step)(const int32_t *starts, const int32_t *columns, const REAL *values,
                           const Lanes *source, const Lanes *current, Lanes *following,
                           const Lanes *factors, double *sums, long first, long last, long width) {
    UNROLLED for (long count = 1; count <= MOST_VECTORS; count++)
        if (width == count * LANES)
            NAMED(step_rows)(starts, columns, values, source, current, following, factors, sums, first, last, count);
    return 0;
}

#undef Lanes
#undef EACH
