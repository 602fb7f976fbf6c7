/* Assembles and factors the Newton matrix of both methods:
 *
 *     [ H + shifts + Jc' Wc Jc         Jk'      ]
 *     [          Jk             -inverse(Wk)    ]
 *
 * Bounds on x and most cone blocks are condensed (c). Scalar rows, and blocks that would fill the factor, are
 * kept (k). */
#include "../base/sparse.h"
#include "../cones/second_order.h"
#include "kkt.h"

/* These make the matrix quasi-definite, so that any order of pivots works. Refinement takes them out again. */
#define EQUALITY_SHIFT 1e-9
#define VARIABLE_SHIFT 1e-12
/* For a variable such as t in -t <= r <= t. Its pivot may be the shift alone, which then swamps its rows' own. */
#define EPIGRAPH_SHIFT 1e-8
/* A quadratic program starts with this share of the equalities' shift, and raises the shifts as rounding demands. */
#define LEAST_EQUALITY_CAUTION 0.1
#define MOST_EQUALITY_CAUTION 10
#define MOST_VARIABLE_CAUTION 1e4
#define UTMOST_VARIABLE_CAUTION 1e12
/* They need no change up to these sizes. */
#define ORDINARY_EXTENT 100
#define ORDINARY_MULTIPLIER 1e3
/* An equality keeps this share of its shift even if bounds hold all its variables. */
#define LEAST_COMPLIANCE 1e-6
/* The weight that holds a variable still. Its inverse is that of a row without bounds. */
#define IMMOVABLE 1e80
/* The first shift of the Hessian that is tried, and the factors by which a shift falls between steps and rises in one.
 */
#define FIRST_SHIFT 1e-4
#define SHIFT_FALL 3
#define SHIFT_RISE 8
/* A variable whose row of the Hessian is empty still takes this share of what the largest row takes. */
#define FLAT_SHARE 1e-3

SCP_API void scp_take_direction(const scp_problem *problem, scp_direction *direction, scp_memory *memory) {
    direction->x = scp_take_reals(memory, problem->n);
    SCP_TAKE(memory, scp_most_constraints(problem), &direction->z, &direction->sigma);
}

SCP_API void scp_take_kkt(scp_kkt *kkt, scp_memory *memory) {
    const scp_problem *problem = kkt->model->problem;
    const size_t equations = problem->n + scp_most_constraints(problem);
    size_t widest = kkt->model->cones->widest;
    scp_ldl *ldl = &kkt->ldl;
    ldl->problem = problem;
    SCP_TAKE(memory, (size_t)problem->supernode_offset[problem->n_supernodes] + 1, &ldl->matrix, &ldl->factor);
    SCP_TAKE(memory, problem->n_nodes, &ldl->pivots, &ldl->terms, &kkt->vector);
    ldl->scratch = scp_take_reals(memory, problem->largest_update);
    kkt->pinned = scp_take_integers(memory, problem->n);
    kkt->inequalities = scp_take_integers(memory, problem->n);
    SCP_TAKE(memory, problem->n, &kkt->shifts, &kkt->shares);
    kkt->entry_value = scp_take_reals(memory, scp_condensed_entries(problem));
    kkt->packed_columns =
        scp_take_reals(memory, (size_t)SCP_MOST_PACKED_DIM * problem->block_column_start[problem->n_packed]);
    kkt->row_weight = scp_take_reals(memory, (size_t)problem->n + problem->m);
    kkt->compliance = scp_take_reals(memory, problem->m);
    SCP_TAKE(memory, scp_first_kept(problem), &kkt->relief, &kkt->weighted_residual);
    SCP_TAKE(memory, scp_most_constraints(problem), &kkt->give, &kkt->share, &kkt->load);
    kkt->node = scp_take_integers(memory, scp_most_constraints(problem));
    kkt->pair = scp_take_integers(memory, problem->n_g);
    kkt->pair_weight = scp_take_reals(memory, problem->n_g);
    SCP_TAKE(memory, equations, &kkt->error, &kkt->previous_error);
    for (scp_correction *c = kkt->corrections; c < kkt->corrections + SCP_CORRECTIONS; c++) {
        scp_take_direction(problem, &c->direction, memory);
        c->gain = scp_take_reals(memory, equations);
    }
    for (int b = 0; b < problem->n_blocks; b++)
        widest = scp_larger(widest, problem->block_column_start[b + 1] - problem->block_column_start[b]);
    SCP_TAKE(memory, widest, kkt->scratch, kkt->scratch + 1, kkt->scratch + 2, kkt->scratch + 3);
}

static void count_inequalities(scp_kkt *kkt) {
    const scp_model *model = kkt->model;
    const scp_problem *problem = model->problem;
    const double *lower = model->layout.lower + problem->n, *upper = model->layout.upper + problem->n;
    for (int j = 0; j < problem->n; j++) kkt->inequalities[j] = 0;
    SCP_EACH_NONZERO(problem, e, i, j, kkt->inequalities[j] += i < problem->n_scalar_rows && lower[i] != upper[i]);
}

SCP_API void scp_reset_kkt(scp_kkt *kkt) {
    const scp_model *model = kkt->model;
    kkt->ldl.blas = model->host->blas;
    kkt->shift = kkt->last_shift = kkt->relative_give = kkt->variable_caution = kkt->equality_caution = 0;
    for (int j = 0; j < model->problem->n; j++) kkt->pinned[j] = model->layout.lower[j] == model->layout.upper[j];
    count_inequalities(kkt);
}

/* For each row of c, how far a unit force on it would move it if only the bounds on x held it.
 * A shift or a give that is not small beside that would keep an equality from being met. Follows weigh_bounds. */
SCP_INLINE void measure_compliance(const scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    const double *jacobian = kkt->model->jacobian;
    double *compliance = kkt->compliance, *softness = kkt->vector;
    scp_fill(problem->m, LEAST_COMPLIANCE, compliance);
    SCP_INDEPENDENT
    for (int j = 0; j < problem->n; j++) softness[j] = 1 / scp_max(1, kkt->row_weight[j]);
    SCP_EACH_NONZERO(problem, e, i, j, compliance[i] += jacobian[e] * jacobian[e] * softness[j]);
}

/* Fills row_weight from the bounds, and leaves each bound's own weight in `share`. */
SCP_INLINE void weigh_bounds(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones);
    scp_fill(problem->n + problem->n_scalar_rows, 1 / IMMOVABLE, kkt->row_weight);
    for (int k = layout->first_bound; k < layout->first_equality; k++) {
        const double weight = weights[k - layout->first_bound];
        kkt->share[k] = kkt->give[k] == 0 ? weight : weight / (1 + kkt->give[k] * weight);
        kkt->row_weight[layout->row[k]] += kkt->share[k];
    }
}

SCP_INLINE void weigh_equalities(scp_kkt *kkt, double x_per_sigma) {
    const scp_layout *layout = &kkt->model->layout;
    const double shift = EQUALITY_SHIFT * kkt->equality_caution * x_per_sigma;
    if (layout->first_equality == layout->count) return;
    measure_compliance(kkt);
    for (int k = layout->first_equality; k < layout->count; k++) {
        const double own = scp_min(1, kkt->compliance[layout->row[k] - kkt->model->problem->n]);
        if (kkt->relative_give > 0) kkt->give[k] = kkt->relative_give * own;
        kkt->row_weight[layout->row[k]] = 1 / scp_max(kkt->give[k], shift * own);
    }
}

/* Fills node, share and the pairs, after weigh_bounds. */
SCP_INLINE void connect_entries(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const int *row = layout->row, first_kept = scp_first_kept(problem), count = layout->count;
    double *share = kkt->share;
    for (int k = first_kept; k < count; k++) kkt->node[k] = problem->row_node[row[k]];
    kkt->n_pairs = 0;
    for (int k = layout->first_row_bound; k + 1 < layout->first_equality; k++) {
        if (row[k] != row[k + 1]) continue;
        kkt->pair[kkt->n_pairs] = k;
        kkt->pair_weight[kkt->n_pairs++] = share[k] * (share[k + 1] / kkt->row_weight[row[k]]);
    }
    scp_fill(layout->first_bound - first_kept, 1, share + first_kept);
    for (int k = layout->first_bound; k < layout->first_row_bound; k++) share[k] = layout->sign[k];
    for (int k = layout->first_row_bound; k < layout->first_equality; k++)
        share[k] = layout->sign[k] * (share[k] / kkt->row_weight[row[k]]);
    scp_fill(count - layout->first_equality, 1, share + layout->first_equality);
}

SCP_HOT static void add_scalar_rows(scp_kkt *kkt, double x_per_sigma) {
    const scp_problem *problem = kkt->model->problem;
    const int n = problem->n, *position = problem->row_position;
    const double variable_shift = VARIABLE_SHIFT * kkt->variable_caution / x_per_sigma;
    const double epigraph_shift = scp_max(variable_shift, EPIGRAPH_SHIFT / x_per_sigma), *weight = kkt->row_weight;
    double *matrix = kkt->ldl.matrix;
    weigh_bounds(kkt);
    weigh_equalities(kkt, x_per_sigma);
    connect_entries(kkt);
    for (int j = 0; j < n; j++) {
        const double shift = kkt->inequalities[j] > 1 ? epigraph_shift : variable_shift;
        matrix[position[j]] += kkt->pinned[j] ? IMMOVABLE : weight[j] + shift;
    }
    for (int i = n; i < n + problem->n_scalar_rows; i++) matrix[position[i]] = -1 / weight[i];
}

static void assemble_kkt(scp_kkt *kkt, double x_per_sigma) {
    const scp_problem *problem = kkt->model->problem;
    const double *jacobian = kkt->model->jacobian, *hessian = kkt->model->hessian;
    double *matrix = kkt->ldl.matrix;
    scp_fill(problem->supernode_offset[problem->n_supernodes], 0, matrix);
    SCP_UNROLLED
    for (int e = 0; e < problem->n_hessian; e++) matrix[problem->hessian_position[e]] += hessian[e];
    SCP_UNROLLED
    for (int e = 0; e < problem->jacobian_start[problem->n]; e++) matrix[problem->jacobian_position[e]] = jacobian[e];
    add_scalar_rows(kkt, x_per_sigma);
    scp_time(kkt->model->clock, SCP_TIME_CONES);
    scp_add_blocks(kkt);
    scp_time(kkt->model->clock, SCP_TIME_FACTOR);
    scp_fill(problem->n, 0, kkt->shifts);
    kkt->varying_share = 1;
}

/* Fills `shares`. Each variable takes a part of the shift that goes with the sum of the magnitudes in its row of the
 * Hessian. Negative curvature often lies in a few stages, such as those where a contact opens, and one shift for all
 * would brake the others too. By Gershgorin's theorem, such shares can make any Hessian convex. A curved cone
 * adds curvature of its own to the Hessian's, so beside one the sums say little, and are left out. */
static void share_out_shift(scp_kkt *kkt) {
    const scp_model *model = kkt->model;
    const scp_problem *problem = model->problem;
    double *row_sums = kkt->shares, largest;
    if (model->has_curved_cones) {
        scp_copy(problem->n, model->shift_share, kkt->shares);
        return;
    }
    scp_fill(problem->n, 0, row_sums);
    for (int e = 0; e < problem->n_hessian; e++) {
        const int row = problem->hessian_row[e], column = problem->hessian_column[e];
        row_sums[row] += fabs(model->hessian[e]);
        if (row != column) row_sums[column] += fabs(model->hessian[e]);
    }
    largest = scp_largest(problem->n, row_sums);
    for (int j = 0; j < problem->n; j++)
        kkt->shares[j] = model->shift_share[j] * (largest > 0 ? FLAT_SHARE + row_sums[j] / largest : 1);
}

/* The least shift comes first, and the rest goes by the shares. A variable that has outgrown its unit takes less of
 * both, which would otherwise hold it still. `shares` is filled only for a shift beyond the least. */
static int factor_with_shift(scp_kkt *kkt, const double *x, double shift) {
    const scp_problem *problem = kkt->model->problem;
    const double rest = shift - kkt->least_shift;
    for (int j = 0; j < problem->n && shift > 0; j++) {
        const double before = kkt->shifts[j];
        const double least = kkt->least_shift * (kkt->spares_linear ? kkt->model->shift_share[j] : 1);
        kkt->shifts[j] = (least + (rest > 0 ? rest * kkt->shares[j] : 0)) / scp_extent(kkt->model, x, j);
        kkt->ldl.matrix[problem->row_position[j]] += kkt->shifts[j] - before;
    }
    kkt->shift = shift;
    kkt->factorizations++;
    return scp_ldl_factor(&kkt->ldl, &kkt->lost);
}

/* In a bilinear inequality, the negative curvature grows with the square of the terms that couple the factors, and lies
 * in a few directions. A shift that covers it would brake all the others too. */
static void halve_varying_curvature(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    kkt->varying_share = 0.5;
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++)
        kkt->ldl.matrix[problem->hessian_position[e]] -= 0.5 * kkt->model->hessian[e];
}

/* A flat model sends the step far beyond anything that the derivatives know of. If the share `room` of dx is more than
 * `reach` times the size of x, this asks the next factorisation for a shift that shortens it, and returns 1. */
SCP_API int scp_tame(scp_kkt *kkt, const double *x, const double *gradient, const double *dx, double room,
                     double reach) {
    const int n = kkt->model->problem->n;
    double excess;
    if (scp_is_quadratic_program(kkt->model->problem)) return 0;
    excess = scp_largest(n, dx) / reach;
    if (excess > 1) excess /= scp_largest_extent(kkt->model, x); /* which is at least 1 */
    if (!(scp_min(1, room) * excess > 1)) return 0;
    kkt->least_shift += 10 * excess * fabs(scp_dot(n, gradient, dx)) / scp_dot(n, dx, dx);
    return 1;
}

/* The static shifts suit variables and multipliers near one. This is how far their ratio has left that. The scale of
 * f keeps its terms near one, so where x grows, the multipliers may shrink by as much. */
static double measure_x_per_sigma(const scp_model *model, const double *x, const double *sigma) {
    const double x_growth = scp_max(1, scp_largest_extent(model, x) / ORDINARY_EXTENT);
    const double largest_sigma = scp_largest(model->layout.count, sigma);
    return x_growth / scp_clamp(largest_sigma, 1 / x_growth, scp_max(1, largest_sigma / ORDINARY_MULTIPLIER));
}

/* A tiny pivot of one kind swamps those of the other, so the sign that was lost tells which static shift is too small.
 * Without a Hessian, a wrong inertia is rounding too. Returns whether a shift was raised. */
static int raise_caution(scp_kkt *kkt, int factored) {
    const scp_problem *problem = kkt->model->problem;
    const int kept_blocks = problem->n_blocks - problem->n_condensed; /* each may lose a sign that no shift mends */
    const int has_lost_row = factored ? kkt->lost.negative > 0 : !problem->n_hessian;
    const int has_lost_variable = factored && kkt->lost.positive > kept_blocks;
    const double most = factored ? MOST_VARIABLE_CAUTION : UTMOST_VARIABLE_CAUTION;
    const int of_variables = has_lost_row && kkt->variable_caution < most;
    const int of_equalities = has_lost_variable && kkt->equality_caution < MOST_EQUALITY_CAUTION;
    if (of_variables) kkt->variable_caution *= 100;
    if (of_equalities) kkt->equality_caution *= 10;
    return of_variables || of_equalities;
}

/* Assembles the matrix, and factors it with the least shift of the Hessian. */
static int factor_with_caution(scp_kkt *kkt, const double *x, double x_per_sigma) {
    const int adapts = scp_is_quadratic_program(kkt->model->problem);
    int factored;
    kkt->variable_caution = scp_max(1, kkt->variable_caution / 2);
    kkt->equality_caution = scp_max(adapts ? LEAST_EQUALITY_CAUTION : 1, kkt->equality_caution / 2);
    do {
        assemble_kkt(kkt, x_per_sigma);
        factored = factor_with_shift(kkt, x, kkt->least_shift);
    } while (adapts && raise_caution(kkt, factored));
    return factored;
}

/* Raises the shift until the step is a descent direction on the constraints' null space. Returns 0 if none does. */
SCP_API int scp_factor_kkt(scp_kkt *kkt, const double *x, const double *sigma, int may_soften) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_FACTOR), has_history = kkt->last_shift > 0;
    double shift = has_history ? scp_max(1e-30, kkt->last_shift / SHIFT_FALL) : FIRST_SHIFT;
    int factored = factor_with_caution(kkt, x, measure_x_per_sigma(kkt->model, x, sigma));
    if (!factored && may_soften) {
        halve_varying_curvature(kkt);
        factored = factor_with_shift(kkt, x, kkt->least_shift);
    }
    if (!factored) share_out_shift(kkt);
    shift = scp_max(shift, 2 * kkt->least_shift);
    for (int tries = 0; !factored && shift < 1e30; tries++) {
        factored = factor_with_shift(kkt, x, shift);
        if (factored) kkt->last_shift = shift;
        shift *= has_history && tries < 4 ? SHIFT_RISE : 100;
    }
    scp_time(kkt->model->clock, timer);
    return factored;
}
