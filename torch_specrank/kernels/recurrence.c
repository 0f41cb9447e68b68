// One step of a three-term recurrence with a sparse matrix. The reference is density/recurrence.py.
#include "kernels.h"

#define VECTOR_BYTES 32 // a block's row is a few such vectors ...
#define MOST_VECTORS 4  // ... whose sums fit in the registers
#define LANES (long)(VECTOR_BYTES / sizeof(REAL))
#define SUMMED_ROWS 256 // before the inner products move to double precision
#define AHEAD 24        // entries, whose rows of the block are fetched early

#define REAL float
#define NAMED(name) name##_float32
#include "recurrence.h"
#undef REAL
#undef NAMED

#define REAL double
#define NAMED(name) name##_float64
#include "recurrence.h"
