/* Sparse L D L' by supernodes, in a fixed order and without pivoting.
 *
 * A supernode's columns form a dense panel, stored by columns. Its first rows are those of its own nodes, and the rest
 * lie "below". The diagonal holds the inverses of the pivots, and what lies above it means nothing.
 *
 * A narrow panel has at most SCP_QUAD columns, and scalar code serves it. A wide one is cut into strips of SCP_QUAD
 * columns, of which the first may have fewer, and the rows below are padded with zeros to a multiple of SCP_QUAD. So
 * the rows under any strip divide into whole vectors.
 *
 * Consecutive panels of one shape form a batch. routes/native/ordering.py makes batches long, so that a loop with
 * constant bounds serves many panels and the processor overlaps them. */
#ifndef SCP_LDL_H
#define SCP_LDL_H

#include "../base/dense.h"

typedef struct {
    const scp_problem *problem;
    const scp_blas *blas;
    double *matrix; /* the lower triangle, laid out as the factor */
    double *factor;
    double *pivots;  /* for each node of a wide panel */
    double *terms;   /* for each pivot, the sum of the magnitudes that earlier columns have taken from it */
    double *scratch; /* largest_update */
} scp_ldl;

/* How many pivots that should be positive, and how many that should be negative, lost their sign to rounding. */
typedef struct {
    int positive, negative;
} scp_lost_signs;

/* ldl_factor.c. Returns 1 if the inertia is that of node_sign. */
SCP_API int scp_ldl_factor(const scp_ldl *ldl, scp_lost_signs *lost);
/* ldl_solve.c. `vector` is in the order of elimination. */
SCP_API void scp_ldl_solve(const scp_ldl *ldl, double *vector);

typedef struct {
    int first; /* node */
    int width, height;
    size_t lead;      /* from one column to the next */
    const int *rows;  /* the node of each */
    const int *links; /* for each row below; see update_link in scp.h */
    double *entries;
} scp_panel;

/* The shape is passed, so that it can be a constant. */
SCP_INLINE scp_panel scp_panel_at(const scp_ldl *ldl, int supernode, int width, int height) {
    const scp_problem *problem = ldl->problem;
    const int padding = width > SCP_QUAD ? (SCP_QUAD - (height - width) % SCP_QUAD) % SCP_QUAD : 0;
    scp_panel panel;
    panel.first = problem->supernode_start[supernode];
    panel.width = width;
    panel.height = height;
    panel.lead = (size_t)height + padding;
    panel.rows = problem->pattern + problem->pattern_start[supernode];
    panel.links = problem->update_link + problem->pattern_start[supernode];
    panel.entries = ldl->factor + problem->supernode_offset[supernode];
    return panel;
}

/* Moves `count` panels on within a batch, or back. */
SCP_INLINE void scp_move_panel(scp_panel *panel, int count) {
    panel->first += count * panel->width;
    panel->rows += count * panel->height;
    panel->links += count * panel->height;
    panel->entries += count * panel->width * (ptrdiff_t)panel->lead;
}

/* The column of member j of a dense block, such as the rows of a panel. Member i >= j meets it at column[places[i]]. */
typedef struct {
    double *column;
    const int *places;
} scp_target;

/* `entries` is the matrix or the factor, and `node` is member j. */
SCP_INLINE scp_target scp_target_in(const scp_problem *problem, double *entries, int node, const int *places, int j) {
    const scp_target target = {entries + (problem->diagonal_position[node] - places[j]), places};
    return target;
}

/* The supernodes from `first` to before `end`. */
typedef struct {
    int first, end, width, height;
} scp_batch;

SCP_INLINE scp_batch scp_batch_at(const scp_problem *problem, int b) {
    const int first = problem->batch_start[b];
    const scp_batch batch = {first, problem->batch_start[b + 1],
                             problem->supernode_start[first + 1] - problem->supernode_start[first],
                             problem->pattern_start[first + 1] - problem->pattern_start[first]};
    return batch;
}

static inline int scp_first_strip(int width) { return (width - 1) % SCP_QUAD + 1; }

/* Runs KERNEL(width, height) for a narrow batch. The width is a constant, and so is a height of up to 6. */
/* clang-format off */
#define SCP_SHAPE_CASE(KERNEL, width, height) case 8 * width + height: KERNEL(width, height); break;
#define SCP_WITH_CONSTANT_SHAPE(batch, KERNEL) \
    switch (8 * batch.width + (batch.height > 6 || batch.height == batch.width ? 0 : batch.height)) { \
        SCP_SHAPE_CASE(KERNEL, 1, 2) SCP_SHAPE_CASE(KERNEL, 1, 3) SCP_SHAPE_CASE(KERNEL, 1, 4) \
        SCP_SHAPE_CASE(KERNEL, 1, 5) SCP_SHAPE_CASE(KERNEL, 1, 6) \
        SCP_SHAPE_CASE(KERNEL, 2, 3) SCP_SHAPE_CASE(KERNEL, 2, 4) SCP_SHAPE_CASE(KERNEL, 2, 5) \
        SCP_SHAPE_CASE(KERNEL, 2, 6) \
        SCP_SHAPE_CASE(KERNEL, 3, 4) SCP_SHAPE_CASE(KERNEL, 3, 5) SCP_SHAPE_CASE(KERNEL, 3, 6) \
        SCP_SHAPE_CASE(KERNEL, 4, 5) SCP_SHAPE_CASE(KERNEL, 4, 6) \
        case 8 * 1: KERNEL(1, batch.height); break; \
        case 8 * 2: KERNEL(2, batch.height); break; \
        case 8 * 3: KERNEL(3, batch.height); break; \
        default: KERNEL(4, batch.height); \
    }

/* Runs KERNEL(count) for a strip of `count` columns, with that number as a constant. */
#define SCP_WITH_CONSTANT_COUNT(count, KERNEL) \
    switch (count) { \
        case 1: KERNEL(1); break; \
        case 2: KERNEL(2); break; \
        case 3: KERNEL(3); break; \
        default: KERNEL(4); \
    }
/* clang-format on */

#endif
