/* The product of all cone blocks and one orthant, which comes last. */
#ifndef SCP_PRODUCT_H
#define SCP_PRODUCT_H

#include "../base/clock.h"
#include "../base/memory.h"
#include "cone.h"

typedef struct {
    const scp_problem *problem;
    scp_clock *clock;
    int dim, degree;
    int may_turn;  /* set by the method; see turning.c */
    size_t widest; /* the most coordinates that a block other than the orthant has */
    double *identity;

    scp_cone kinds[SCP_KINDS];
    int *block_state, *marks;
    double *state, *scratch;
    scp_eigen_work eigen;
} scp_cones;

/* A block or a group, with its operations and its first entry in z. */
typedef struct {
    scp_block block;
    const scp_cone *cone;
    int start;
} scp_factor;

/* Block n_blocks is the orthant. */
static inline scp_factor scp_factor_at(const scp_cones *cones, int b) {
    const scp_problem *problem = cones->problem;
    const int is_orthant = b == problem->n_blocks;
    scp_factor factor;
    factor.start = problem->block_start[b];
    factor.cone = cones->kinds + (is_orthant ? SCP_ORTHANT : problem->block_kind[b]);
    factor.block.order = is_orthant ? 0 : problem->block_order[b];
    factor.block.parts = is_orthant ? 0 : problem->block_parts[b];
    factor.block.dim = (is_orthant ? cones->dim : problem->block_start[b + 1]) - factor.start;
    factor.block.count = 1;
    factor.block.is_packed = b < problem->n_packed;
    factor.block.state = cones->state + cones->block_state[b];
    factor.block.scratch = cones->scratch;
    factor.block.marks = cones->marks;
    factor.block.eigen = &cones->eigen;
    factor.block.may_turn = cones->may_turn;
    return factor;
}

/* Group n_groups is the orthant. A block that is not packed is a group of its own. */
static inline scp_factor scp_group_at(const scp_cones *cones, int g) {
    const int *start = cones->problem->group_start;
    scp_factor group = scp_factor_at(cones, start[g]);
    if (group.block.is_packed) group.block.count = start[g + 1] - start[g];
    return group;
}

/* The diagonal of W for the orthant. */
static inline double *scp_bound_weights(const scp_cones *cones) {
    return cones->state + cones->block_state[cones->problem->n_blocks];
}

/* A change of x, z and sigma. */
typedef struct {
    double *x, *z, *sigma;
    double primal_room, dual_room; /* the steps at which z and sigma reach the boundary, capped a little above 1 */
} scp_direction;

static inline double scp_room(const scp_direction *direction) {
    return scp_min(1, scp_min(direction->primal_room, direction->dual_room));
}

SCP_API void scp_take_cones(scp_cones *cones, scp_memory *memory, int with_blas);
/* Ends the orthant at `dim`. The identity is padded with zeros to `length`. */
SCP_API void scp_size_cones(scp_cones *cones, int dim, int length);

/* These do for the product what cone.h says of one cone. */
SCP_API int scp_scale_cones(scp_cones *cones, const double *z, const double *sigma, double *center);
SCP_API double scp_log_det(scp_cones *cones, const double *z);
SCP_API double scp_least_eigenvalue(scp_cones *cones, const double *u);
SCP_API void scp_project(scp_cones *cones, const double *u, double smoothing, double *out);
SCP_API void scp_measure_room(scp_cones *cones, const double *z, const double *sigma, scp_direction *direction);
SCP_API void scp_second_order_terms(scp_cones *cones, const scp_direction *direction, double *out);

/* turning.c. The first two take z and sigma after a straight step, and leave the blocks that do not turn as they are.
 */
/* Raises each head until the least eigenvalue is what the step predicted. */
SCP_API void scp_turn_slacks(const scp_cones *cones, double *z);
/* Puts sigma, with the eigenvalues that the step predicted, into the frame of z. */
SCP_API void scp_turn_multipliers(const scp_cones *cones, const double *z, double *sigma);
/* <z, sigma> over the degree, once each has gone as far along `direction` as it can. */
SCP_API double scp_mean_product_after(const scp_cones *cones, const double *z, const double *sigma,
                                      const scp_direction *direction);

#endif
