/* A 4 by 4 piece of a matrix product, which stays in registers while it is summed. */
#ifndef SCP_TILE_H
#define SCP_TILE_H

#include <stddef.h>

#include "lanes.h"

/* Four rows of A and four columns of B, with A[i][k] = a[i + k * a_step] and B[k][j] = b[k * b_step + j * b_across]. */
typedef struct {
    const double *a, *b;
    size_t a_step, b_step, b_across;
    int depth; /* at least 1 */
} scp_tile;

/* out = A B, or out -= A B. The columns of `out` are `stride` apart. */
SCP_INLINE void scp_multiply_tile(scp_tile tile, int subtract, double *out, size_t stride) {
    const double *a = tile.a, *b = tile.b;
    double sums[SCP_QUAD][SCP_QUAD];
    SCP_EACH_LANE (i) {
        SCP_UNROLLED
        for (int j = 0; j < SCP_QUAD; j++) sums[j][i] = a[i] * b[j * tile.b_across];
    }
    for (int k = 1; k < tile.depth; k++) {
        a += tile.a_step;
        b += tile.b_step;
        SCP_EACH_LANE (i) {
            SCP_UNROLLED
            for (int j = 0; j < SCP_QUAD; j++) sums[j][i] += a[i] * b[j * tile.b_across];
        }
    }
    SCP_EACH_LANE (i) {
        SCP_UNROLLED
        for (int j = 0; j < SCP_QUAD; j++)
            out[j * stride + i] = subtract ? out[j * stride + i] - sums[j][i] : sums[j][i];
    }
}

#endif
