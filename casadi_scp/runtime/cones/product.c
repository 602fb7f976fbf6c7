#include "product.h"

/* Room beyond this is of no use to a step of length one. */
#define AMPLE_ROOM 1.12

SCP_API void scp_take_cones(scp_cones *cones, scp_memory *memory, int with_blas) {
    const scp_problem *problem = cones->problem;
    const size_t most_bounds = scp_most_constraints(problem) - problem->block_start[problem->n_blocks];
    size_t state = 0, scratch = 0, order = 0, eigen = 0;
    cones->kinds[SCP_ORTHANT] = scp_orthant();
    cones->kinds[SCP_SECOND_ORDER] = scp_second_order();
    cones->kinds[SCP_MATRIX] = scp_matrix();
    cones->kinds[SCP_ALBERT] = scp_albert();
    cones->block_state = scp_take_integers(memory, problem->n_blocks + 1);
    cones->widest = 0;
    for (int g = 0; g < problem->n_groups; g++) {
        const int b = problem->group_start[g], count = problem->group_start[g + 1] - b;
        const int dim = problem->block_start[b + 1] - problem->block_start[b];
        const scp_block block = {.order = problem->block_order[b], .parts = problem->block_parts[b], .dim = dim};
        const scp_cone_size size = cones->kinds[problem->block_kind[b]].size(&block);
        for (int c = 0; c < count && cones->block_state; c++)
            cones->block_state[b + c] = (int)(state + (c - c % SCP_QUAD) * size.state) + c % SCP_QUAD;
        state += count * size.state;
        scratch = scp_larger(scratch, size.scratch);
        order = scp_larger(order, size.eigen_order);
        eigen = scp_larger(eigen, scp_eigen_reals(size.eigen_order, with_blas));
        cones->widest = scp_larger(cones->widest, dim);
    }
    if (cones->block_state) cones->block_state[problem->n_blocks] = (int)state;
    cones->identity = scp_take_reals(memory, scp_most_constraints(problem));
    cones->state = scp_take_reals(memory, state + 2 * most_bounds);
    cones->scratch = scp_take_reals(memory, scratch);
    cones->marks = scp_take_integers(memory, 2 * order);
    cones->eigen.reals = scp_take_reals(memory, eigen);
    cones->eigen.integers = scp_take_integers(memory, scp_eigen_integers(order, with_blas));
}

SCP_API void scp_size_cones(scp_cones *cones, int dim, int length) {
    cones->dim = dim;
    cones->degree = 0;
    scp_fill(length, 0, cones->identity);
    for (int g = 0; g <= cones->problem->n_groups; g++) {
        const scp_factor f = scp_group_at(cones, g);
        f.cone->shift(&f.block, 1, cones->identity + f.start);
        cones->degree += f.block.count * f.cone->size(&f.block).degree;
    }
}

SCP_API int scp_scale_cones(scp_cones *cones, const double *z, const double *sigma, double *center) {
    const int timer = scp_time(cones->clock, SCP_TIME_CONES);
    int inside = 1;
    for (int g = 0; g <= cones->problem->n_groups && inside; g++) {
        const scp_factor f = scp_group_at(cones, g);
        inside = f.cone->scale(&f.block, z + f.start, sigma + f.start, center + f.start);
    }
    scp_time(cones->clock, timer);
    return inside;
}

SCP_API double scp_log_det(scp_cones *cones, const double *z) {
    const int timer = scp_time(cones->clock, SCP_TIME_CONES);
    double sum = 0;
    for (int g = 0; g <= cones->problem->n_groups; g++) {
        const scp_factor f = scp_group_at(cones, g);
        sum += f.cone->log_det(&f.block, z + f.start);
    }
    scp_time(cones->clock, timer);
    return sum;
}

SCP_API double scp_least_eigenvalue(scp_cones *cones, const double *u) {
    double least = INFINITY;
    for (int b = 0; b <= cones->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(cones, b);
        least = scp_min(least, f.cone->least_eigenvalue(&f.block, u + f.start));
    }
    return least;
}

SCP_API void scp_project(scp_cones *cones, const double *u, double smoothing, double *out) {
    const int timer = scp_time(cones->clock, SCP_TIME_CONES);
    for (int b = 0; b <= cones->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(cones, b);
        f.cone->project(&f.block, u + f.start, smoothing, out + f.start);
    }
    scp_time(cones->clock, timer);
}

SCP_API void scp_measure_room(scp_cones *cones, const double *z, const double *sigma, scp_direction *direction) {
    const int timer = scp_time(cones->clock, SCP_TIME_CONES);
    double primal = AMPLE_ROOM, dual = AMPLE_ROOM;
    for (int g = cones->problem->n_groups; g >= 0; g--) { /* the cheap orthant first, as a short step spares work */
        const scp_factor f = scp_group_at(cones, g);
        primal = f.cone->longest_step(&f.block, z + f.start, direction->z + f.start, 0, primal);
        dual = f.cone->longest_step(&f.block, sigma + f.start, direction->sigma + f.start, 1, dual);
    }
    direction->primal_room = primal > 0 ? primal : 0; /* a NaN leaves no room */
    direction->dual_room = dual > 0 ? dual : 0;
    scp_time(cones->clock, timer);
}

SCP_API void scp_second_order_terms(scp_cones *cones, const scp_direction *direction, double *out) {
    const int timer = scp_time(cones->clock, SCP_TIME_CONES);
    for (int g = 0; g <= cones->problem->n_groups; g++) {
        const scp_factor f = scp_group_at(cones, g);
        f.cone->second_order_term(&f.block, direction->z + f.start, direction->sigma + f.start, out + f.start);
    }
    scp_time(cones->clock, timer);
}
