/* The sizes that residuals are measured by: the first table of "The verdict" in docs/results.md.
 * analysis/sizes.py computes the same independently.
 *
 * Here all is in scaled units. One of the user's units is row_scale[i] for a row, objective_scale for f, and
 * objective_scale / row_scale[i] for a multiplier or a slope. */
#include "../base/sparse.h"
#include "certificate.h"

/* Where every term vanishes, a variable, a row or f counts as this large in the user's units. */
#define LEAST_SIZE 1e-6
/* A variable counts as at least this large once any other is. */
#define LEAST_BESIDE_OTHERS 1e-3
/* The floor of F is no more than this many times the variation of f. */
#define MOST_OVER_VARIATION 1e4

/* terms_j = |x_j|, and for a row of c, terms_i = |c_i| + sum over j of |J_ij x_j| */
SCP_INLINE void measure_terms(scp_assessment *a, const scp_point *point) {
    const scp_problem *problem = a->model->problem;
    const double *jacobian = a->model->jacobian, *x = point->rows;
    double *row_terms = a->terms + problem->n;
    SCP_INDEPENDENT
    for (int i = 0; i < problem->n + problem->m; i++) a->terms[i] = fabs(point->rows[i]);
    SCP_EACH_NONZERO(problem, e, i, j, row_terms[i] += fabs(jacobian[e] * x[j]));
}

/* The size, in the user's units, that every variable has at least. */
SCP_INLINE double least_variable_size(const scp_assessment *a) {
    const double *x_unit = a->model->x_unit;
    double largest[SCP_QUAD] = {LEAST_SIZE, LEAST_SIZE, LEAST_SIZE, LEAST_SIZE};
    SCP_IN_LANES(j, lane, a->model->problem->n, largest[lane] = scp_max(largest[lane], a->terms[j] * x_unit[j]));
    return scp_min(scp_max_of_lanes(largest), LEAST_BESIDE_OTHERS);
}

/* One pass over each variable's column gives three things.
 *
 * The gradient of the Lagrangian. A fixed variable's multiplier is whatever balances it.
 * The force: the sum of the magnitudes of that gradient's terms.
 * The size: a variable that happens to be near zero counts as large as it would be to match the terms of one of its
 * rows, up to one of the user's units. That is the inverse of the least |J_ij| / terms_i. */
SCP_INLINE void measure_variables(scp_assessment *a) {
    const scp_model *model = a->model;
    const scp_problem *problem = model->problem;
    const int n = problem->n, *start = problem->jacobian_start, *row = problem->jacobian_row;
    const double *jacobian = model->jacobian, *y = a->multipliers + n;
    const double least = least_variable_size(a);
    double *per_term = a->scratch_c;
    SCP_INDEPENDENT
    for (int i = 0; i < problem->m; i++) per_term[i] = 1 / a->terms[n + i];
    for (int j = 0; j < n; j++) {
        const double one = model->row_scale[j];
        double gradient = model->gradient[j] + a->multipliers[j], force = fabs(model->gradient[j]),
               least_share = INFINITY;
        double size = scp_max(a->terms[j], least * one);
        for (int e = start[j]; e < start[j + 1]; e++) {
            const double pull = jacobian[e] * y[row[e]], share = fabs(jacobian[e]) * per_term[row[e]];
            gradient += pull;
            force += fabs(pull);
            if (jacobian[e] != 0) least_share = scp_min(share, least_share);
        }
        if (model->layout.lower[j] == model->layout.upper[j]) {
            a->multipliers[j] = -gradient;
            gradient = 0;
        }
        a->lagrangian_gradient[j] = gradient;
        a->force[j] = force + fabs(a->multipliers[j]);
        a->size[j] = scp_max(scp_min(one, 1 / least_share), size);
    }
}

/* A zero on the diagonal of a matrix asks for zeros in its whole row. Its size must be so small that each of those is
 * measured by its own terms, however large the other diagonal entry grows. The violation goes with the entry's square,
 * so that is what has the least size. */
SCP_INLINE void shrink_zero_diagonals(scp_assessment *a) {
    const scp_problem *problem = a->model->problem;
    const double *terms = a->terms + problem->n, *one = a->model->row_scale + problem->n;
    double *size = a->size + problem->n;
    for (int k = problem->block_start[problem->n_packed]; k < problem->block_start[problem->n_blocks]; k++) {
        const int i = problem->block_row[k], left = problem->row_left[i], right = problem->row_right[i];
        const int zero = terms[left] == 0 ? left : right, other = left + right - zero;
        if (terms[i] == 0 || terms[zero] != 0 || terms[other] == 0) continue;
        size[zero] = scp_min(size[zero], scp_max(size[i] * size[i], LEAST_SIZE * one[i] * one[i]) / size[other]);
    }
}

/* A row's size is |c_i| + sum over j of |J_ij| size_j. One without variables has no terms to go by, and counts as at
 * least 1.
 *
 * Its price is the largest multiplier that would outweigh the forces on none of its variables, or else 1. It is what
 * one of the user's units of its slack is worth. */
SCP_INLINE void measure_rows(scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m;
    const double *jacobian = model->jacobian, *one = model->row_scale, one_of_f = model->objective_scale;
    double *size = a->size + n;
    double *x_leverage = a->scratch_x, *leverage = a->price + n; /* the inverse of the price per scaled unit */
    SCP_INDEPENDENT
    for (int j = 0; j < n; j++) {
        a->price[j] = scp_max(one_of_f, a->force[j] * one[j]);
        x_leverage[j] = one[j] / a->price[j];
    }
    SCP_INDEPENDENT
    for (int i = 0; i < m; i++) {
        size[i] = fabs(point->rows[n + i]);
        leverage[i] = 0;
    }
    SCP_EACH_NONZERO(problem, e, i, j, {
        const double slope = fabs(jacobian[e]);
        size[i] += slope * a->size[j];
        leverage[i] = scp_max(leverage[i], slope * x_leverage[j]);
    });
    SCP_INDEPENDENT
    for (int i = 0; i < m; i++) {
        size[i] = scp_max((model->layout.is_settled[i] ? 1 : LEAST_SIZE) * one[n + i], size[i]);
        a->price[n + i] = scp_max(one_of_f, one[n + i] / leverage[i]);
    }
    shrink_zero_diagonals(a);
    scp_tie_rows(problem, size);
}

/* curvature = |diagonal of H|, and gradient_terms = |H| |x|. The entries of H come column by column. */
SCP_INLINE void measure_curvature(scp_assessment *a) {
    const scp_problem *problem = a->model->problem;
    const int *row = problem->hessian_row, *column = problem->hessian_column, end = problem->n_hessian;
    const double *hessian = a->model->hessian;
    scp_fill(problem->n, 0, a->curvature);
    scp_fill(problem->n, 0, a->gradient_terms);
    for (int e = 0; e < end;) {
        const int j = column[e];
        const double magnitude = a->terms[j];
        double sum = 0;
        for (; e < end && column[e] == j; e++) {
            sum += fabs(hessian[e]) * a->terms[row[e]];
            if (row[e] == j) a->curvature[j] += hessian[e];
            else a->gradient_terms[row[e]] += fabs(hessian[e]) * magnitude;
        }
        a->gradient_terms[j] += sum;
    }
    for (int j = 0; j < problem->n; j++) a->curvature[j] = fabs(a->curvature[j]);
}

/* |f|, unless that is mostly a constant or nearly zero. Where f is flat it is 1. */
SCP_INLINE void measure_objective(scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    const double one = model->objective_scale;
    double variations[SCP_QUAD] = {0}, largest_terms[SCP_QUAD] = {0}, slopes[SCP_QUAD] = {0}, unfloored, least;
    SCP_IN_LANES(j, lane, model->problem->n, {
        const double slope = fabs(model->gradient[j]);
        const double curvature = a->curvature[j];
        const double size = a->size[j];
        const double span = scp_max(size, model->row_scale[j]);
        slopes[lane] += slope;
        variations[lane] += (slope + curvature * span) * span;
        largest_terms[lane] = scp_max(largest_terms[lane], (slope + curvature * size) * size);
    });
    a->is_flat = scp_sum_of_lanes(slopes) == 0;
    a->variation = scp_sum_of_lanes(variations);
    unfloored = scp_max(scp_min(fabs(point->f), a->variation), scp_min(scp_max_of_lanes(largest_terms), one));
    least = scp_min(LEAST_SIZE * one, MOST_OVER_VARIATION * a->variation);
    a->objective_size = a->is_flat ? one : scp_max(unfloored, least);
}

SCP_HOT SCP_API void scp_measure_sizes(scp_assessment *a, const scp_point *point) {
    measure_terms(a, point);
    measure_variables(a);
    measure_rows(a, point);
    measure_curvature(a);
    measure_objective(a, point);
}
