/* Steps along the boundary of a second-order cone.
 *
 * Where z and sigma lie near opposite rays of the boundary, a straight step can turn them by only about the square root
 * of mu, and Nesterov-Todd scaling misjudges the cone's curvature unless the pair is well centred. A turning block is
 * treated as a smooth problem would treat t - |v| >= 0: the step is linear in the eigenvalues and in the direction of
 * v. What that adds to z is of second order, and the next step removes it with the other residuals.
 *
 * second_order.c decides which blocks turn, and keeps for each an axis: the unit vector opposite to z's tail. */
#include "product.h"
#include "second_order.h"

/* Whether block b turns. If so, `cone` becomes it. */
static int find_turning_cone(const scp_cones *cones, int b, scp_lorentz *cone) {
    scp_factor f;
    if (cones->problem->block_kind[b] != SCP_SECOND_ORDER) return 0;
    f = scp_factor_at(cones, b);
    *cone = scp_lorentz_of(&f.block);
    return *scp_lorentz_field(*cone, SCP_LORENTZ_TURNS) != 0;
}

SCP_API void scp_turn_slacks(const scp_cones *cones, double *z) {
    scp_lorentz cone;
    for (int b = 0; b < cones->problem->n_blocks && cones->may_turn; b++) {
        double *slack = z + cones->problem->block_start[b];
        if (find_turning_cone(cones, b, &cone))
            slack[0] += scp_tail_norm(cone.dim, slack) - fabs(scp_along_axis(cone, slack));
    }
}

SCP_API void scp_turn_multipliers(const scp_cones *cones, const double *z, double *sigma) {
    scp_lorentz cone;
    for (int b = 0; b < cones->problem->n_blocks && cones->may_turn; b++) {
        const int start = cones->problem->block_start[b];
        double factor;
        if (!find_turning_cone(cones, b, &cone)) continue;
        factor = scp_along_axis(cone, sigma + start) / scp_tail_norm(cone.dim, z + start);
        if (scp_along_axis(cone, z + start) < 0) factor = -factor;
        for (int k = start + 1; k < start + cone.dim; k++) sigma[k] = factor * z[k];
    }
}

SCP_HOT SCP_API double scp_mean_product_after(const scp_cones *cones, const double *z, const double *sigma,
                                              const scp_direction *direction) {
    const double primal = scp_min(1, direction->primal_room), dual = scp_min(1, direction->dual_room);
    const double *dz = direction->z, *dsigma = direction->sigma;
    double sums[SCP_QUAD] = {0, 0, 0, 0}, product;
    scp_lorentz cone;
    SCP_IN_LANES(k, lane, cones->dim, sums[lane] += (z[k] + primal * dz[k]) * (sigma[k] + dual * dsigma[k]));
    product = scp_sum_of_lanes(sums);
    /* In a turning block, only the parts of the tails along the axis count. */
    for (int b = 0; b < cones->problem->n_blocks && cones->may_turn; b++) {
        const int start = cones->problem->block_start[b];
        double z_along = 0, sigma_along = 0;
        if (!find_turning_cone(cones, b, &cone)) continue;
        for (int i = 1; i < cone.dim; i++) {
            const double new_z = z[start + i] + primal * dz[start + i];
            const double new_sigma = sigma[start + i] + dual * dsigma[start + i];
            z_along += scp_axis_entry(cone, i) * new_z;
            sigma_along += scp_axis_entry(cone, i) * new_sigma;
            product -= new_z * new_sigma;
        }
        product += z_along * sigma_along;
    }
    return product / cones->degree;
}
