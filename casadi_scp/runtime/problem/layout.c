/* Which rows are equalities and which have finite bounds. This may change from call to call. */
#include <float.h>

#include "model.h"

/* A constraint on variables that equalities fix one by one, such as a limit on a measured state, has no interior if it
 * is met exactly. It gets this much room, in its own unit. The certificate does not know of that, so a violation within
 * the room leads to a stall, after which the layout is exact. */
#define ROOM_WHERE_FIXED 1e-2

SCP_API void scp_take_model(scp_model *model, scp_memory *memory) {
    const scp_problem *problem = model->problem;
    scp_layout *layout = &model->layout;
    SCP_TAKE(memory, problem->n, &model->gradient, &model->user_x, &model->x_unit, &model->shift_share,
             &model->scratch_x);
    model->user_y = scp_take_reals(memory, problem->m);
    SCP_TAKE(memory, (size_t)problem->n + problem->m, &layout->lower, &layout->upper, &model->row_scale,
             &model->scratch_rows);
    SCP_TAKE(memory, scp_most_constraints(problem), &layout->sign, &layout->offset, &model->scratch_G);
    SCP_TAKE(memory, problem->jacobian_start[problem->n], &model->jacobian, &model->user_jacobian);
    SCP_TAKE(memory, problem->n_hessian, &model->hessian, &model->user_hessian);
    model->user_varying = scp_take_reals(memory, problem->n_jacobian_varying);
    model->is_curved = scp_take_integers(memory, problem->n);
    model->is_curved_row = scp_take_integers(memory, problem->m);
    layout->is_settled = scp_take_integers(memory, problem->m);
    layout->row = scp_take_integers(memory, scp_most_constraints(problem));
}

SCP_API void scp_take_point(const scp_problem *problem, scp_point *point, scp_memory *memory) {
    point->rows = scp_take_reals(memory, (size_t)problem->n + problem->m);
    SCP_TAKE(memory, scp_most_constraints(problem), &point->G, &point->z);
}

static void read_bounds(scp_model *model) {
    const scp_problem *problem = model->problem;
    for (int i = 0; i < problem->n + problem->m; i++) {
        const int kind = i < problem->n ? SCP_ROW_BOUNDED : problem->row_kind[i - problem->n];
        double lower = kind == SCP_ROW_IN_BLOCK ? -INFINITY : 0, upper = kind == SCP_ROW_ZERO ? 0 : INFINITY;
        if (kind == SCP_ROW_BOUNDED) {
            lower = model->input->lower[i] > -SCP_INFINITE_BOUND ? model->input->lower[i] : -INFINITY;
            upper = model->input->upper[i] < SCP_INFINITE_BOUND ? model->input->upper[i] : INFINITY;
            /* Bounds that differ only by rounding leave no room for an interior. */
            if (upper - lower <= 8 * DBL_EPSILON * scp_min(fabs(lower), fabs(upper)) && upper - lower < INFINITY)
                upper = lower;
        }
        model->layout.lower[i] = lower * model->row_scale[i];
        model->layout.upper[i] = upper * model->row_scale[i];
    }
}

static void append_constraint(scp_layout *layout, int row, double sign, double bound) {
    layout->row[layout->count] = row;
    layout->sign[layout->count] = sign;
    layout->offset[layout->count++] = sign * bound;
}

static void append_bounds(scp_layout *layout, int row) {
    if (layout->lower[row] == layout->upper[row]) return;
    if (layout->lower[row] > -INFINITY) append_constraint(layout, row, 1, layout->lower[row]);
    if (layout->upper[row] < INFINITY) append_constraint(layout, row, -1, layout->upper[row]);
}

static int is_movable(const scp_layout *layout, int j) { return layout->lower[j] != layout->upper[j]; }

/* counts[i] becomes the number of variables in row i of c whose `is_counted` is not zero. */
static void count_variables(const scp_problem *problem, const double *is_counted, double *counts) {
    scp_fill(problem->m, 0, counts);
    for (int j = 0; j < problem->n; j++)
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            counts[problem->jacobian_row[e]] += is_counted[j];
}

/* Gives each row of a block the sum over the block. */
static void add_up_blocks(const scp_problem *problem, double *counts) {
    for (int b = 0; b < problem->n_blocks; b++) {
        const int first = problem->block_start[b], end = problem->block_start[b + 1];
        double sum = 0;
        for (int k = first; k < end; k++) sum += counts[problem->block_row[k]];
        for (int k = first; k < end; k++) counts[problem->block_row[k]] = sum;
    }
}

/* Fills is_settled. Leaves in `freedom`, over the rows [x; c], how many of each one's variables are fixed neither by
 * their bounds nor by an affine equality in which they stand alone. */
static void find_fixed_rows(scp_model *model, double *freedom) {
    const scp_problem *problem = model->problem;
    const int n = problem->n;
    scp_layout *layout = &model->layout;
    double *counts = freedom + n;
    for (int j = 0; j < n; j++) freedom[j] = is_movable(layout, j);
    count_variables(problem, freedom, counts);
    add_up_blocks(problem, counts);
    layout->has_settled_rows = 0;
    for (int i = 0; i < problem->m; i++) {
        layout->is_settled[i] = counts[i] == 0;
        layout->has_settled_rows |= layout->is_settled[i];
    }
    for (int j = 0; j < n; j++)
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const int is_equality = layout->lower[n + i] == layout->upper[n + i];
            if (is_equality && counts[i] == 1 && !model->is_curved_row[i] && model->user_jacobian[e] != 0)
                freedom[j] = 0;
        }
    count_variables(problem, freedom, counts);
    add_up_blocks(problem, counts);
}

static void make_room_where_fixed(scp_model *model, const double *freedom) {
    const int n = model->problem->n;
    const double *identity = model->cones->identity;
    scp_layout *layout = &model->layout;
    for (int k = 0; k < layout->first_equality; k++) {
        const int row = layout->row[k];
        if (row >= n && layout->is_settled[row - n]) {
            layout->sign[k] = 0;
            layout->offset[k] = -identity[k];
        } else if (freedom[row] == 0 && !layout->is_exact) {
            layout->offset[k] -= ROOM_WHERE_FIXED * identity[k];
        }
    }
}

SCP_API void scp_lay_out_constraints(scp_model *model) {
    const scp_problem *problem = model->problem;
    const int n = problem->n;
    scp_layout *layout = &model->layout;
    read_bounds(model);
    find_fixed_rows(model, model->scratch_rows);
    layout->count = 0;
    for (int k = 0; k < problem->block_start[problem->n_blocks]; k++)
        append_constraint(layout, n + problem->block_row[k], 1, 0);
    layout->first_bound = layout->count;
    for (int j = 0; j < n; j++) append_bounds(layout, j);
    layout->first_row_bound = layout->count;
    for (int i = n; i < n + problem->m; i++)
        if (!layout->is_settled[i - n]) append_bounds(layout, i);
    layout->first_equality = layout->count;
    for (int i = n; i < n + problem->m; i++)
        if (!layout->is_settled[i - n] && layout->lower[i] == layout->upper[i])
            append_constraint(layout, i, 1, layout->lower[i]);
    scp_size_cones(model->cones, layout->first_equality, layout->count);
    make_room_where_fixed(model, model->scratch_rows);
}

SCP_API void scp_gather(const scp_model *model, const double *rows, double *G) {
    const scp_layout *layout = &model->layout;
    for (int k = 0; k < layout->count; k++) G[k] = layout->sign[k] * rows[layout->row[k]] - layout->offset[k];
}

SCP_API void scp_scatter(const scp_model *model, const double *sigma, double *multipliers) {
    const scp_layout *layout = &model->layout;
    scp_fill(model->problem->n + model->problem->m, 0, multipliers);
    for (int k = 0; k < layout->count; k++) multipliers[layout->row[k]] -= layout->sign[k] * sigma[k];
}

/* Multipliers outside their cones are projected into them. */
SCP_API void scp_read_multipliers(scp_model *model, const double *user_multipliers, double *sigma) {
    const scp_layout *layout = &model->layout;
    for (int k = 0; k < layout->count; k++) {
        const int row = layout->row[k];
        model->scratch_G[k] = sigma[k] =
            -layout->sign[k] * user_multipliers[row] * model->objective_scale / model->row_scale[row];
    }
    scp_project(model->cones, model->scratch_G, 0, sigma);
}
