/* Assembles and factors the Newton matrix of both methods:
 *
 *     [ H + shifts + Jc' Wc Jc         Jk'      ]
 *     [          Jk             -inverse(Wk)    ]
 *
 * Bounds on x and most cone blocks are condensed (c). Scalar rows, and blocks that would fill the factor, are
 * kept (k). */
#include "kkt.h"

/* These make the matrix quasi-definite, so that any order of pivots works. Refinement takes them out again. */
#define EQUALITY_SHIFT 1e-10
#define VARIABLE_SHIFT 1e-12
/* A curved row whose gradient falls below a tenth has its shift cut by the square of that, to no less than this. */
#define LEAST_SLOPE 1e-6
#define SLOPE_GAIN 1e2
#define IMMOVABLE 1e40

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
    SCP_TAKE(memory, problem->supernode_offset[problem->n_supernodes], &ldl->matrix, &ldl->factor);
    SCP_TAKE(memory, problem->n_nodes, &ldl->pivots, &kkt->vector);
    ldl->scratch = scp_take_reals(memory, problem->largest_update);
    ldl->places = scp_take_integers(memory, 2 * (size_t)problem->n_nodes);
    kkt->pinned = scp_take_integers(memory, problem->n);
    kkt->shifts = scp_take_reals(memory, problem->n);
    kkt->entry_value = scp_take_reals(memory, problem->column_start[problem->block_column_start[problem->n_blocks]]);
    SCP_TAKE(memory, (size_t)problem->n + problem->m, &kkt->row_weight, &kkt->condensed_load, &kkt->kept_load);
    SCP_TAKE(memory, scp_most_constraints(problem), &kkt->give, &kkt->bound_weight, &kkt->relief,
             &kkt->weighted_residual, &kkt->load);
    SCP_TAKE(memory, equations, &kkt->error, &kkt->previous_error);
    for (scp_correction *c = kkt->corrections; c < kkt->corrections + SCP_CORRECTIONS; c++) {
        scp_take_direction(problem, &c->direction, memory);
        c->gain = scp_take_reals(memory, equations);
    }
    for (int b = 0; b < problem->n_blocks; b++)
        widest = scp_larger(widest, problem->block_column_start[b + 1] - problem->block_column_start[b]);
    SCP_TAKE(memory, widest, kkt->scratch, kkt->scratch + 1, kkt->scratch + 2, kkt->scratch + 3);
}

SCP_API void scp_reset_kkt(scp_kkt *kkt) {
    const scp_model *model = kkt->model;
    kkt->ldl.blas = model->host->blas;
    kkt->shift = kkt->last_shift = 0;
    kkt->caution = 1;
    for (int j = 0; j < model->problem->n; j++) kkt->pinned[j] = model->layout.lower[j] == model->layout.upper[j];
}

/* A row whose gradient vanishes would otherwise drown in its shift. */
static void measure_slopes(const scp_kkt *kkt, double *slopes) {
    const scp_problem *problem = kkt->model->problem;
    scp_fill(problem->m, scp_is_affine(problem) ? 1 : LEAST_SLOPE, slopes);
    for (int e = 0; e < problem->jacobian_start[problem->n] && !scp_is_affine(problem); e++) {
        double *slope = slopes + problem->jacobian_row[e];
        *slope = scp_clamp(SLOPE_GAIN * kkt->model->jacobian[e] * kkt->model->jacobian[e], *slope, 1);
    }
}

static void add_scalar_rows(scp_kkt *kkt, double x_per_sigma) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones),
                 shift = EQUALITY_SHIFT * sqrt(kkt->caution) * x_per_sigma;
    double *slopes = kkt->kept_load;
    measure_slopes(kkt, slopes);
    scp_fill(problem->n + problem->m, 1 / IMMOVABLE, kkt->row_weight);
    for (int k = layout->first_bound; k < layout->first_equality; k++) {
        const double weight = weights[k - layout->first_bound];
        kkt->bound_weight[k] = kkt->give[k] == 0 ? weight : weight / (1 + kkt->give[k] * weight);
        kkt->row_weight[layout->row[k]] += kkt->bound_weight[k];
    }
    for (int k = layout->first_equality; k < layout->count; k++)
        kkt->row_weight[layout->row[k]] = 1 / scp_max(kkt->give[k], shift * slopes[layout->row[k] - problem->n]);
    for (int j = 0; j < problem->n; j++)
        kkt->ldl.matrix[problem->diagonal_position[problem->row_node[j]]] +=
            kkt->pinned[j] ? IMMOVABLE : kkt->row_weight[j] + VARIABLE_SHIFT * kkt->caution / x_per_sigma;
    for (int i = problem->n; i < problem->n + problem->m; i++)
        if (problem->row_node[i] >= 0 && problem->row_kind[i - problem->n] != SCP_ROW_IN_BLOCK)
            kkt->ldl.matrix[problem->diagonal_position[problem->row_node[i]]] = -1 / kkt->row_weight[i];
}

static inline double column_dot(const scp_columns *columns, int i, const double *u) {
    double sum = 0;
    for (int e = columns->start[i]; e < columns->start[i + 1]; e++)
        sum += columns->value[e] * u[columns->coordinate[e]];
    return sum;
}

/* out[i] = column i . W column j, for i >= j */
static void pair_by_weighing(scp_kkt *kkt, const scp_factor *f, const scp_columns *columns, int j, double *out) {
    double *column = kkt->scratch[0], *image = kkt->scratch[1];
    scp_fill(f->block.dim, 0, column);
    for (int e = columns->start[j]; e < columns->start[j + 1]; e++) column[columns->coordinate[e]] = columns->value[e];
    f->cone->weigh(&f->block, column, 0, image);
    for (int i = j; i < columns->count; i++) out[i] = column_dot(columns, i, image);
}

/* An elastic block has the weight W - relief (W e)'. Leaves the products of W e with the columns in `along`, and
 * returns the factor from W e to the relief. */
static double find_relief(scp_kkt *kkt, const scp_factor *f, const scp_columns *columns, double *along) {
    const double *identity = kkt->model->cones->identity + f->start;
    double *relief = kkt->relief + f->start, factor;
    f->cone->weigh(&f->block, identity, 0, relief);
    factor = 1 / (1 / kkt->give[f->start] + scp_dot(f->block.dim, identity, relief));
    for (int i = 0; i < columns->count; i++) along[i] = column_dot(columns, i, relief);
    for (int k = 0; k < f->block.dim; k++) relief[k] *= factor;
    return factor;
}

static void add_condensed(scp_kkt *kkt, int b) {
    const scp_problem *problem = kkt->model->problem;
    const scp_factor f = scp_factor_at(kkt->model->cones, b);
    const int first = problem->block_column_start[b], *nodes = problem->column_node + first;
    const scp_columns columns = {problem->block_column_start[b + 1] - first,
                                 problem->column_start + first,
                                 problem->entry_coordinate,
                                 problem->entry_row,
                                 problem->entry_column,
                                 kkt->entry_value};
    double *pairs = kkt->scratch[2], *along = kkt->scratch[3], relief = 0;
    for (int e = columns.start[0]; e < columns.start[columns.count]; e++)
        kkt->entry_value[e] = kkt->model->jacobian[problem->entry_nonzero[e]];
    if (kkt->give[f.start] != 0) relief = find_relief(kkt, &f, &columns, along);
    for (int j = 0; j < columns.count; j++) {
        const int supernode = problem->node_supernode[nodes[j]];
        const int *rows =
            problem->pattern + problem->pattern_start[supernode] + nodes[j] - problem->supernode_start[supernode];
        double *target = kkt->ldl.matrix + problem->diagonal_position[nodes[j]];
        if (f.cone->pair_columns) f.cone->pair_columns(&f.block, &columns, j, pairs);
        else pair_by_weighing(kkt, &f, &columns, j, pairs);
        if (relief != 0) scp_combine(columns.count - j, pairs + j, -relief * along[j], along + j, pairs + j);
        for (int i = j, place = 0; i < columns.count; i++, place++) {
            while (rows[place] != nodes[i]) place++;
            target[place] += pairs[i];
        }
    }
}

/* A second-order cone's inverse(W) is a diagonal and two rank-one terms, each of which gets a node of its own. */
static void add_arrow(scp_kkt *kkt, const scp_factor *f, const int *positions) {
    double *matrix = kkt->ldl.matrix, *lowering = kkt->scratch[0], *raising = kkt->scratch[1], diagonal;
    scp_second_order_inverse(&f->block, &diagonal, lowering, raising);
    for (int i = 0; i < f->block.dim; i++) {
        matrix[*positions++] = -diagonal - (i ? 0 : kkt->give[f->start]);
        matrix[*positions++] = lowering[i];
        matrix[*positions++] = raising[i];
    }
    matrix[positions[0]] = -1;
    matrix[positions[1]] = 1;
}

static void add_expanded(scp_kkt *kkt, int b) {
    const scp_factor f = scp_factor_at(kkt->model->cones, b);
    const int *positions = kkt->model->problem->expanded_position + kkt->model->problem->block_expanded[b];
    const double *identity = kkt->model->cones->identity + f.start;
    double *unit = kkt->scratch[0], *image = kkt->scratch[1];
    if (kkt->model->problem->block_kind[b] == SCP_SECOND_ORDER) {
        add_arrow(kkt, &f, positions);
        return;
    }
    for (int i = 0; i < f.block.dim; i++) {
        scp_fill(f.block.dim, 0, unit);
        unit[i] = 1;
        f.cone->weigh(&f.block, unit, 1, image);
        for (int j = 0; j <= i; j++)
            kkt->ldl.matrix[*positions++] = -image[j] - kkt->give[f.start] * identity[i] * identity[j];
    }
}

static void assemble_kkt(scp_kkt *kkt, double x_per_sigma) {
    const scp_problem *problem = kkt->model->problem;
    double *matrix = kkt->ldl.matrix;
    scp_fill(problem->supernode_offset[problem->n_supernodes], 0, matrix);
    for (int e = 0; e < problem->n_hessian; e++) matrix[problem->hessian_position[e]] += kkt->model->hessian[e];
    for (int e = 0; e < problem->jacobian_start[problem->n]; e++)
        if (problem->jacobian_position[e] >= 0) matrix[problem->jacobian_position[e]] = kkt->model->jacobian[e];
    add_scalar_rows(kkt, x_per_sigma);
    scp_time(kkt->model->clock, SCP_TIME_CONES);
    for (int b = 0; b < problem->n_blocks; b++) (scp_is_condensed(problem, b) ? add_condensed : add_expanded)(kkt, b);
    scp_time(kkt->model->clock, SCP_TIME_FACTOR);
    scp_fill(problem->n, 0, kkt->shifts);
}

/* A variable that has outgrown its unit takes less of the shift, which would otherwise hold it still. */
static int factor_with_shift(scp_kkt *kkt, const double *x, double shift) {
    const scp_problem *problem = kkt->model->problem;
    for (int j = 0; j < problem->n && shift > 0; j++) {
        const double before = kkt->shifts[j], share = kkt->model->shift_share[j];
        kkt->shifts[j] = kkt->least_shift * (kkt->spares_linear ? share : 1) + (shift - kkt->least_shift) * share;
        kkt->shifts[j] /= scp_max(1, fabs(x[j]));
        kkt->ldl.matrix[problem->diagonal_position[problem->row_node[j]]] += kkt->shifts[j] - before;
    }
    kkt->shift = shift;
    kkt->factorizations++;
    return scp_ldl_factor(&kkt->ldl);
}

/* In a bilinear inequality, the negative curvature grows with the square of the terms that couple the factors, and lies
 * in a few directions. A shift that covers it would brake all the others too. This changes the model's Hessian, and
 * returns whether there were such terms. */
static int halve_couplings(scp_kkt *kkt) {
    const scp_model *model = kkt->model;
    const scp_problem *problem = model->problem;
    int has_any = 0;
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++) {
        if (model->is_curved[problem->hessian_row[e]] && model->is_curved[problem->hessian_column[e]]) continue;
        model->hessian[e] /= 2;
        kkt->ldl.matrix[problem->hessian_position[e]] -= model->hessian[e];
        has_any = 1;
    }
    return has_any;
}

/* A flat model sends the step far beyond anything that the derivatives know of. If dx is more than `reach` times
 * the size of x, this asks the next factorisation for a shift that shortens it, and returns 1. */
SCP_API int scp_tame(scp_kkt *kkt, const double *x, const double *gradient, const double *dx, double reach) {
    const int n = kkt->model->problem->n;
    const double excess = scp_largest(n, dx) / (reach * scp_max(1, scp_largest(n, x)));
    if (scp_is_quadratic_program(kkt->model->problem) || !(excess > 1)) return 0;
    kkt->least_shift += 10 * excess * fabs(scp_dot(n, gradient, dx)) / scp_dot(n, dx, dx);
    return 1;
}

/* Raises the shift until the step is a descent direction on the constraints' null space. Returns 0 if none does. */
SCP_API int scp_factor_kkt(scp_kkt *kkt, const double *x, const double *sigma, int may_soften) {
    const double x_per_sigma = scp_max(1, 1e-3 * scp_largest(kkt->model->problem->n, x)) /
                               scp_max(1, 1e-3 * scp_largest(kkt->model->layout.count, sigma));
    const int timer = scp_time(kkt->model->clock, SCP_TIME_FACTOR);
    const double first =
        scp_is_quadratic_program(kkt->model->problem) ? 1e-12 : 1e-4; /* most quadratic programs are convex */
    double shift = scp_max(kkt->last_shift > 0 ? scp_max(1e-30, kkt->last_shift / 3) : first, 2 * kkt->least_shift);
    int factored;
    for (kkt->caution = scp_max(1, kkt->caution / 2);; kkt->caution *= 100) {
        assemble_kkt(kkt, x_per_sigma);
        factored = factor_with_shift(kkt, x, kkt->least_shift);
        if (factored || !scp_is_linear_program(kkt->model->problem) || kkt->caution >= 1e12)
            break; /* with no Hessian, it was rounding */
    }
    if (!factored && may_soften && halve_couplings(kkt)) factored = factor_with_shift(kkt, x, kkt->least_shift);
    for (int tries = 0; !factored && shift < 1e30; tries++) {
        factored = factor_with_shift(kkt, x, shift);
        shift *= kkt->last_shift > 0 && tries < 4 ? 8 : 100;
        if (factored) kkt->last_shift = kkt->shift;
    }
    scp_time(kkt->model->clock, timer);
    return factored;
}
