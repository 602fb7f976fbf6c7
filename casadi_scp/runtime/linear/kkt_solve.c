/* Solves the Newton equations with the factor of kkt_matrix.c.
 *
 * A kept entry's equation is used in the units of G, as DG dx + inverse(W) dsigma = load, because W may be huge.
 * A condensed entry's is dsigma = load - W DG dx. */
#include "kkt.h"

SCP_API void scp_add_elastic_part(const scp_kkt *kkt, const double *sigma, double *out) {
    const scp_model *model = kkt->model;
    const int *start = model->problem->block_start;
    for (int b = 0; b < model->problem->n_blocks; b++) {
        const int k = start[b], dim = start[b + 1] - k;
        const double *e = model->cones->identity + k;
        if (kkt->give[k] != 0) scp_combine(dim, out + k, kkt->give[k] * scp_dot(dim, e, sigma + k), e, out + k);
    }
    for (int k = model->layout.first_row_bound; k < model->layout.count; k++) out[k] += kkt->give[k] * sigma[k];
}

SCP_API double scp_remove_elastic_part(const scp_kkt *kkt, double *residual) {
    const scp_model *model = kkt->model;
    const int *start = model->problem->block_start;
    double penalty = 0;
    for (int b = 0; b < model->problem->n_blocks; b++) {
        const int k = start[b], dim = start[b + 1] - k;
        const double *e = model->cones->identity + k, t = scp_dot(dim, e, residual + k) / scp_dot(dim, e, e);
        if (kkt->give[k] == 0) continue;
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

/* Turns W u into the same for the weight of an elastic block. */
static inline void relieve(const scp_kkt *kkt, const scp_factor *f, double *u) {
    const double *e = kkt->model->cones->identity + f->start;
    if (kkt->give[f->start] != 0) scp_combine(f->block.dim, u, -scp_dot(f->block.dim, e, u), kkt->relief + f->start, u);
}

SCP_API void scp_set_residual(scp_kkt *kkt, const double *residual) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_SOLVES);
    const scp_problem *problem = kkt->model->problem;
    kkt->residual = residual;
    for (int b = 0; b < problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(kkt->model->cones, b);
        if (scp_is_condensed(problem, b))
            f.cone->weigh(&f.block, residual + f.start, 0, kkt->weighted_residual + f.start);
    }
    scp_time(kkt->model->clock, timer);
}

static void compute_load(scp_kkt *kkt, const double *target, double *load) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones), *residual = kkt->residual;
    for (int b = 0; b < kkt->model->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(kkt->model->cones, b);
        if (scp_is_condensed(problem, b)) {
            scp_combine(f.block.dim, target + f.start, -1, kkt->weighted_residual + f.start, load + f.start);
            relieve(kkt, &f, load + f.start);
        } else {
            f.cone->weigh(&f.block, target + f.start, 1, load + f.start);
            scp_combine(f.block.dim, load + f.start, -1, residual + f.start, load + f.start);
        }
    }
    for (int k = layout->first_bound; k < layout->first_row_bound; k++)
        load[k] = target[k] - weights[k - layout->first_bound] * residual[k];
    for (int k = layout->first_row_bound; k < layout->first_equality; k++)
        load[k] = target[k] / weights[k - layout->first_bound] - residual[k];
    for (int k = layout->first_equality; k < layout->count; k++) load[k] = -residual[k];
}

/* The share of a bound in its row's weight, which is one unless the row has two bounds. */
static inline double bound_share(const scp_kkt *kkt, int k) {
    return kkt->bound_weight[k] / kkt->row_weight[kkt->model->layout.row[k]];
}

static void fill_right_side(scp_kkt *kkt, const double *gradient, const double *load) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    double *condensed = kkt->condensed_load, *kept = kkt->kept_load;
    scp_fill(problem->n + problem->m, 0, condensed);
    scp_fill(problem->n + problem->m, 0, kept);
    scp_fill(problem->n_nodes, 0, kkt->vector);
    for (int b = 0; b < problem->n_blocks; b++)
        for (int k = problem->block_start[b]; k < problem->block_start[b + 1]; k++) {
            if (scp_is_condensed(problem, b)) condensed[layout->row[k]] = -load[k];
            else kept[layout->row[k]] = load[k];
        }
    for (int k = layout->first_bound; k < layout->first_row_bound; k++)
        condensed[layout->row[k]] -= layout->sign[k] * load[k];
    for (int k = layout->first_row_bound; k < layout->first_equality; k++)
        kept[layout->row[k]] += layout->sign[k] * bound_share(kkt, k) * load[k];
    for (int k = layout->first_equality; k < layout->count; k++) kept[layout->row[k]] = load[k];
    scp_add_jacobian_transposed(kkt->model, condensed, gradient, kept);
    for (int j = 0; j < problem->n; j++) kkt->vector[problem->row_node[j]] = kkt->pinned[j] ? 0 : -kept[j];
    for (int k = 0; k < layout->count; k++)
        if (layout->row[k] >= problem->n && problem->row_node[layout->row[k]] >= 0)
            kkt->vector[problem->row_node[layout->row[k]]] = kept[layout->row[k]];
}

/* One pass through the factor. It leaves dz without the residual in out->z. */
SCP_API void scp_apply_factor(scp_kkt *kkt, const double *gradient, const double *load, scp_direction *out) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones), *solution = kkt->vector;
    const int *node = problem->row_node, *row = layout->row;
    fill_right_side(kkt, gradient, load);
    scp_ldl_solve(&kkt->ldl, kkt->vector);
    for (int j = 0; j < problem->n; j++) out->x[j] = kkt->pinned[j] ? 0 : solution[node[j]];
    scp_change_of_constraints(kkt->model, out->x, out->z);
    for (int b = 0; b < problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(kkt->model->cones, b);
        if (scp_is_condensed(problem, b)) {
            f.cone->weigh(&f.block, out->z + f.start, 0, out->sigma + f.start);
            relieve(kkt, &f, out->sigma + f.start);
        }
        for (int k = f.start; k < f.start + f.block.dim; k++)
            out->sigma[k] = scp_is_condensed(problem, b) ? load[k] - out->sigma[k] : -solution[node[row[k]]];
    }
    for (int k = layout->first_bound; k < layout->first_row_bound; k++)
        out->sigma[k] = load[k] - weights[k - layout->first_bound] * out->z[k];
    for (int k = layout->first_row_bound; k < layout->first_equality; k++) {
        const double weight = kkt->bound_weight[k], share = bound_share(kkt, k);
        out->sigma[k] = -layout->sign[k] * share * solution[node[row[k]]];
        /* Two bounds of one row are neighbours. Their loads also push against each other. */
        for (int other = k - 1; other <= k + 1; other += 2)
            if (other >= layout->first_row_bound && other < layout->first_equality && row[other] == row[k])
                out->sigma[k] += weight * bound_share(kkt, other) * (load[k] + load[other]);
    }
    for (int k = layout->first_equality; k < layout->count; k++) out->sigma[k] = -solution[node[row[k]]];
    scp_add_elastic_part(kkt, out->sigma, out->z);
}

SCP_API void scp_solve_kkt(scp_kkt *kkt, const double *gradient, const double *target, scp_direction *direction) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_SOLVES);
    compute_load(kkt, target, kkt->load);
    scp_apply_factor(kkt, gradient, kkt->load, direction);
    scp_combine(kkt->model->layout.count, direction->z, 1, kkt->residual, direction->z);
    scp_time(kkt->model->clock, timer);
}
