/* Steps along the boundary of a second-order cone.
 *
 * Where z and sigma lie near opposite rays of the boundary, a straight step can turn them by only about the square root
 * of mu, and Nesterov-Todd scaling misjudges the cone's curvature unless the pair is well centred. A turning block is
 * treated as a smooth problem would treat t - |v| >= 0: the step is linear in the eigenvalues and in the direction of
 * v. What that adds to z is of second order, and the next step removes it with the other residuals.
 *
 * second_order.c decides which blocks turn, and keeps for each an axis: the unit vector opposite to z's tail. */
#include "product.h"

/* The axis of block b, or null unless it turns. Entry 0 is unused. */
static const double *axis_of(const scp_cones *cones, int b) {
    scp_factor f;
    if (!cones->may_turn || cones->problem->block_kind[b] != SCP_SECOND_ORDER) return NULL;
    f = scp_factor_at(cones, b);
    return scp_turning_axis(&f.block);
}

static int tail_length(const scp_cones *cones, int b) {
    return cones->problem->block_start[b + 1] - cones->problem->block_start[b] - 1;
}

SCP_API void scp_turn_slacks(const scp_cones *cones, double *z) {
    for (int b = 0; b < cones->problem->n_blocks; b++) {
        const double *axis = axis_of(cones, b);
        const int length = tail_length(cones, b);
        double *head = z + cones->problem->block_start[b];
        if (axis) *head += scp_norm(length, head + 1) - fabs(scp_dot(length, axis + 1, head + 1));
    }
}

SCP_API void scp_turn_multipliers(const scp_cones *cones, const double *z, double *sigma) {
    for (int b = 0; b < cones->problem->n_blocks; b++) {
        const double *axis = axis_of(cones, b);
        const int first = cones->problem->block_start[b] + 1, length = tail_length(cones, b);
        double factor;
        if (!axis) continue;
        factor = scp_dot(length, axis + 1, sigma + first) / scp_norm(length, z + first);
        if (scp_dot(length, axis + 1, z + first) < 0) factor = -factor;
        for (int k = first; k < first + length; k++) sigma[k] = factor * z[k];
    }
}

SCP_API double scp_mean_product_after(const scp_cones *cones, const double *z, const double *sigma,
                                      const scp_direction *direction) {
    const double primal = scp_min(1, direction->primal_room), dual = scp_min(1, direction->dual_room);
    double product = 0;
    for (int k = 0; k < cones->dim; k++)
        product += (z[k] + primal * direction->z[k]) * (sigma[k] + dual * direction->sigma[k]);
    /* In a turning block, only the parts of the tails along the axis count. */
    for (int b = 0; b < cones->problem->n_blocks && cones->may_turn; b++) {
        const double *axis = axis_of(cones, b);
        const int start = cones->problem->block_start[b];
        double z_along = 0, sigma_along = 0;
        for (int i = 1; axis && i <= tail_length(cones, b); i++) {
            const double new_z = z[start + i] + primal * direction->z[start + i];
            const double new_sigma = sigma[start + i] + dual * direction->sigma[start + i];
            z_along += axis[i] * new_z;
            sigma_along += axis[i] * new_sigma;
            product -= new_z * new_sigma;
        }
        product += z_along * sigma_along;
    }
    return product / cones->degree;
}
