/* Assembles and factors the Newton matrix of both methods:
 *
 *     [ H + shifts + Jc' Wc Jc         Jk'      ]
 *     [          Jk             -inverse(Wk)    ]
 *
 * Bounds on x and most cone blocks are condensed (c). Scalar rows, and blocks that would fill the factor, are
 * kept (k). */
#include "kkt.h"

/* These make the matrix quasi-definite, so that any order of pivots works. Refinement takes them out again. */
#define EQUALITY_SHIFT 1e-9
#define VARIABLE_SHIFT 1e-12
/* An equality keeps this share of its shift even if bounds hold all its variables. */
#define LEAST_COMPLIANCE 1e-6
/* The weight that holds a variable still. Its inverse is that of a row without bounds. */
#define IMMOVABLE 1e80
/* The first shift of the Hessian that is tried, and the factors by which a shift falls between steps and rises in one.
 */
#define FIRST_SHIFT 1e-4
#define SHIFT_FALL 3
#define SHIFT_RISE 8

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
    SCP_TAKE(memory, problem->n_nodes, &ldl->pivots, &ldl->terms, &kkt->vector);
    ldl->scratch = scp_take_reals(memory, problem->largest_update);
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
    kkt->shift = kkt->last_shift = kkt->relative_give = 0;
    for (int j = 0; j < model->problem->n; j++) kkt->pinned[j] = model->layout.lower[j] == model->layout.upper[j];
}

/* For each row of c, how far a unit force on it would move it if only the bounds on x held it, up to 1. A shift or a
 * give that is not small beside that would keep an equality from being met. Expects the bounds' weights in row_weight.
 */
static void measure_compliance(const scp_kkt *kkt, double *compliance) {
    const scp_problem *problem = kkt->model->problem;
    const double *jacobian = kkt->model->jacobian;
    scp_fill(problem->m, LEAST_COMPLIANCE, compliance);
    for (int j = 0; j < problem->n; j++) {
        const double softness = 1 / scp_max(1, kkt->row_weight[j]);
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            compliance[problem->jacobian_row[e]] += jacobian[e] * jacobian[e] * softness;
    }
    for (int i = 0; i < problem->m; i++) compliance[i] = scp_min(1, compliance[i]);
}

static void add_scalar_rows(scp_kkt *kkt, double x_per_sigma) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones);
    double *compliance = kkt->kept_load;
    scp_fill(problem->n + problem->m, 1 / IMMOVABLE, kkt->row_weight);
    for (int k = layout->first_bound; k < layout->first_equality; k++) {
        const double weight = weights[k - layout->first_bound];
        kkt->bound_weight[k] = kkt->give[k] == 0 ? weight : weight / (1 + kkt->give[k] * weight);
        kkt->row_weight[layout->row[k]] += kkt->bound_weight[k];
    }
    measure_compliance(kkt, compliance);
    for (int k = layout->first_equality; k < layout->count; k++) {
        const double own = compliance[layout->row[k] - problem->n];
        if (kkt->relative_give > 0) kkt->give[k] = kkt->relative_give * own;
        kkt->row_weight[layout->row[k]] = 1 / scp_max(kkt->give[k], EQUALITY_SHIFT * x_per_sigma * own);
    }
    for (int j = 0; j < problem->n; j++)
        kkt->ldl.matrix[problem->diagonal_position[problem->row_node[j]]] +=
            kkt->pinned[j] ? IMMOVABLE : kkt->row_weight[j] + VARIABLE_SHIFT / x_per_sigma;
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
    kkt->varying_share = 1;
}

/* A variable that has outgrown its unit takes less of the shift, which would otherwise hold it still. */
static int factor_with_shift(scp_kkt *kkt, const double *x, double shift) {
    const scp_problem *problem = kkt->model->problem;
    for (int j = 0; j < problem->n && shift > 0; j++) {
        const double before = kkt->shifts[j], share = kkt->model->shift_share[j];
        kkt->shifts[j] = kkt->least_shift * (kkt->spares_linear ? share : 1) + (shift - kkt->least_shift) * share;
        kkt->shifts[j] /= scp_extent(kkt->model, x, j);
        kkt->ldl.matrix[problem->diagonal_position[problem->row_node[j]]] += kkt->shifts[j] - before;
    }
    kkt->shift = shift;
    kkt->factorizations++;
    return scp_ldl_factor(&kkt->ldl);
}

/* In a bilinear inequality, the negative curvature grows with the square of the terms that couple the factors, and lies
 * in a few directions. A shift that covers it would brake all the others too. */
static void halve_varying_curvature(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    kkt->varying_share = 0.5;
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++)
        kkt->ldl.matrix[problem->hessian_position[e]] -= 0.5 * kkt->model->hessian[e];
}

/* A flat model sends the step far beyond anything that the derivatives know of. If dx is more than `reach` times
 * the size of x, this asks the next factorisation for a shift that shortens it, and returns 1. */
SCP_API int scp_tame(scp_kkt *kkt, const double *x, const double *gradient, const double *dx, double reach) {
    const int n = kkt->model->problem->n;
    const double excess = scp_largest(n, dx) / (reach * scp_largest_extent(kkt->model, x));
    if (scp_is_quadratic_program(kkt->model->problem) || !(excess > 1)) return 0;
    kkt->least_shift += 10 * excess * fabs(scp_dot(n, gradient, dx)) / scp_dot(n, dx, dx);
    return 1;
}

/* The static shifts suit variables and multipliers near one. This is how far their ratio has left that, beyond 1000. */
static double measure_x_per_sigma(const scp_model *model, const double *x, const double *sigma) {
    return scp_max(1, 1e-3 * scp_largest_extent(model, x)) / scp_max(1, 1e-3 * scp_largest(model->layout.count, sigma));
}

/* Raises the shift until the step is a descent direction on the constraints' null space. Returns 0 if none does. */
SCP_API int scp_factor_kkt(scp_kkt *kkt, const double *x, const double *sigma, int may_soften) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_FACTOR), has_history = kkt->last_shift > 0;
    double shift = has_history ? scp_max(1e-30, kkt->last_shift / SHIFT_FALL) : FIRST_SHIFT;
    int factored;
    assemble_kkt(kkt, measure_x_per_sigma(kkt->model, x, sigma));
    factored = factor_with_shift(kkt, x, kkt->least_shift);
    if (!factored && may_soften) {
        halve_varying_curvature(kkt);
        factored = factor_with_shift(kkt, x, kkt->least_shift);
    }
    shift = scp_max(shift, 2 * kkt->least_shift);
    for (int tries = 0; !factored && shift < 1e30; tries++) {
        factored = factor_with_shift(kkt, x, shift);
        if (factored) kkt->last_shift = shift;
        shift *= has_history && tries < 4 ? SHIFT_RISE : 100;
    }
    scp_time(kkt->model->clock, timer);
    return factored;
}
