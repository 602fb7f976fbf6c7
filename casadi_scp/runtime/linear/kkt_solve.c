/* Solves the Newton equations with the factor of kkt_matrix.c.
 *
 * A kept entry's equation is used in the units of G, as DG dx + inverse(W) dsigma = load, because W may be huge.
 * A condensed entry's is dsigma = load - W DG dx. */
#include "kkt.h"

static void add_elastic_blocks(const scp_kkt *kkt, const double *sigma, double *out) {
    const scp_model *model = kkt->model;
    const int *start = model->problem->block_start;
    for (int b = 0; b < model->problem->n_blocks; b++) {
        const int k = start[b], dim = start[b + 1] - k;
        const double *e = model->cones->identity + k;
        if (kkt->give[k] != 0) scp_combine(dim, out + k, kkt->give[k] * scp_dot(dim, e, sigma + k), e, out + k);
    }
}

SCP_INLINE void add_elastic_rows(const scp_kkt *kkt, const double *sigma, double *out) {
    const scp_layout *layout = &kkt->model->layout;
    SCP_INDEPENDENT
    for (int k = layout->first_row_bound; k < layout->count; k++) out[k] += kkt->give[k] * sigma[k];
}

SCP_API void scp_add_elastic_part(const scp_kkt *kkt, const double *sigma, double *out) {
    add_elastic_blocks(kkt, sigma, out);
    add_elastic_rows(kkt, sigma, out);
}

SCP_API double scp_remove_elastic_part(const scp_kkt *kkt, double *residual) {
    const scp_model *model = kkt->model;
    const int *start = model->problem->block_start;
    double penalty = 0;
    for (int b = 0; b < model->problem->n_blocks; b++) {
        const int k = start[b], dim = start[b + 1] - k;
        const double *e = model->cones->identity + k;
        double t;
        if (kkt->give[k] == 0) continue;
        t = scp_dot(dim, e, residual + k) / scp_dot(dim, e, e);
        penalty += t * t / (2 * kkt->give[k]);
        scp_combine(dim, residual + k, -t, e, residual + k);
    }
    for (int k = model->layout.first_row_bound; k < model->layout.count; k++) {
        if (kkt->give[k] == 0) continue;
        penalty += residual[k] * residual[k] / (2 * kkt->give[k]);
        residual[k] = 0;
    }
    return penalty;
}

/* out = W u, over the condensed blocks */
static void weigh_condensed(const scp_kkt *kkt, const double *u, double *out) {
    const scp_problem *problem = kkt->model->problem;
    for (int g = 0; problem->group_start[g] < problem->n_condensed; g++) {
        const scp_factor f = scp_group_at(kkt->model->cones, g);
        f.cone->weigh(&f.block, u + f.start, 0, out + f.start);
    }
}

/* Turns W u into the same for the weights of the condensed blocks that are elastic. */
static void relieve(const scp_kkt *kkt, double *u) {
    const scp_problem *problem = kkt->model->problem;
    for (int b = 0; b < problem->n_condensed && kkt->has_elastic_blocks; b++) {
        const int k = problem->block_start[b], dim = problem->block_start[b + 1] - k;
        const double *e = kkt->model->cones->identity + k;
        if (kkt->give[k] != 0) scp_combine(dim, u + k, -scp_dot(dim, e, u + k), kkt->relief + k, u + k);
    }
}

SCP_API void scp_set_residual(scp_kkt *kkt, const double *residual) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_SOLVES);
    kkt->residual = residual;
    weigh_condensed(kkt, residual, kkt->weighted_residual);
    scp_time(kkt->model->clock, timer);
}

SCP_INLINE void compute_load(scp_kkt *kkt, const double *target, double *load) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones), *residual = kkt->residual;
    const int first_bound = layout->first_bound;
    scp_combine(scp_first_kept(problem), target, -1, kkt->weighted_residual, load);
    relieve(kkt, load);
    for (int b = problem->n_condensed; b < problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(kkt->model->cones, b);
        f.cone->weigh(&f.block, target + f.start, 1, load + f.start);
        scp_combine(f.block.dim, load + f.start, -1, residual + f.start, load + f.start);
    }
    SCP_INDEPENDENT
    for (int k = first_bound; k < layout->first_row_bound; k++)
        load[k] = target[k] - weights[k - first_bound] * residual[k];
    SCP_INDEPENDENT
    for (int k = layout->first_row_bound; k < layout->first_equality; k++)
        load[k] = target[k] / weights[k - first_bound] - residual[k];
    SCP_INDEPENDENT
    for (int k = layout->first_equality; k < layout->count; k++) load[k] = -residual[k];
}

/* At a variable's node: DG' load - gradient, over the condensed entries. At a kept row's: the load of its entries. */
SCP_INLINE void fill_right_side(scp_kkt *kkt, const double *gradient, const double *load) {
    const scp_problem *problem = kkt->model->problem;
    const int entries = scp_condensed_entries(problem), count = kkt->model->layout.count;
    double *vector = kkt->vector;
    scp_fill(problem->n_nodes, 0, vector);
    SCP_UNROLLED
    for (int e = 0; e < entries; e++)
        vector[problem->entry_node[e]] += kkt->entry_value[e] * load[problem->entry_slack[e]];
    SCP_UNROLLED
    for (int k = scp_first_kept(problem); k < count; k++) vector[kkt->node[k]] += kkt->share[k] * load[k];
    for (int j = 0; j < problem->n; j++) {
        double *entry = vector + problem->row_node[j];
        *entry = kkt->pinned[j] ? 0 : *entry - gradient[j];
    }
}

/* A kept entry's dsigma comes from the solution at its node. */
SCP_INLINE void read_kept_entries(const scp_kkt *kkt, int first, int end, double *dsigma) {
    SCP_UNROLLED
    for (int k = first; k < end; k++) dsigma[k] = -kkt->share[k] * kkt->vector[kkt->node[k]];
}

SCP_INLINE void find_dsigma(const scp_kkt *kkt, const double *load, const double *dG, double *dsigma) {
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones);
    const int first_kept = scp_first_kept(kkt->model->problem), first_bound = layout->first_bound;
    weigh_condensed(kkt, dG, dsigma);
    relieve(kkt, dsigma);
    scp_combine(first_kept, load, -1, dsigma, dsigma);
    read_kept_entries(kkt, first_kept, first_bound, dsigma);
    SCP_INDEPENDENT
    for (int k = first_bound; k < layout->first_row_bound; k++) dsigma[k] = load[k] - weights[k - first_bound] * dG[k];
    read_kept_entries(kkt, layout->first_row_bound, layout->count, dsigma);
    for (int p = 0; p < kkt->n_pairs; p++) { /* the loads on two bounds of one row also push against each other */
        const int k = kkt->pair[p];
        const double push = kkt->pair_weight[p] * (load[k] + load[k + 1]);
        dsigma[k] += push;
        dsigma[k + 1] += push;
    }
}

/* One pass through the factor. It leaves dz without the residual in out->z. */
SCP_HOT SCP_API void scp_apply_factor(scp_kkt *kkt, const double *gradient, const double *load, scp_direction *out) {
    const scp_problem *problem = kkt->model->problem;
    fill_right_side(kkt, gradient, load);
    scp_ldl_solve(&kkt->ldl, kkt->vector);
    for (int j = 0; j < problem->n; j++) out->x[j] = kkt->pinned[j] ? 0 : kkt->vector[problem->row_node[j]];
    scp_change_of_constraints(kkt->model, out->x, out->z);
    find_dsigma(kkt, load, out->z, out->sigma);
    if (kkt->has_elastic_blocks) add_elastic_blocks(kkt, out->sigma, out->z);
    add_elastic_rows(kkt, out->sigma, out->z);
}

SCP_HOT SCP_API void scp_solve_kkt(scp_kkt *kkt, const double *gradient, const double *target,
                                   scp_direction *direction) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_SOLVES);
    compute_load(kkt, target, kkt->load);
    scp_apply_factor(kkt, gradient, kkt->load, direction);
    scp_combine(kkt->model->layout.count, direction->z, 1, kkt->residual, direction->z);
    scp_time(kkt->model->clock, timer);
}
