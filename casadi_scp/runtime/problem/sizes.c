/* The sizes that residuals are measured by: the first table of "The verdict" in docs/results.md.
 * analysis/sizes.py computes the same independently.
 *
 * Here all is in scaled units. One of the user's units is row_scale[i] for a row, objective_scale for f, and
 * objective_scale / row_scale[i] for a multiplier or a slope. */
#include "certificate.h"

/* Where every term vanishes, a variable, a row or f counts as this large in the user's units. */
#define LEAST_SIZE 1e-6
/* A variable counts as at least this large once any other is. */
#define LEAST_BESIDE_OTHERS 1e-3
/* The floor of F is no more than this many times the variation of f. */
#define MOST_OVER_VARIATION 1e4

/* out_i = |c_i| + sum over j of |J_ij| sizes_j */
static void add_up_terms(const scp_model *model, const scp_point *point, const double *sizes, double *out) {
    const scp_problem *problem = model->problem;
    for (int i = 0; i < problem->m; i++) out[i] = fabs(point->rows[problem->n + i]);
    for (int j = 0; j < problem->n; j++)
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            out[problem->jacobian_row[e]] += fabs(model->jacobian[e]) * sizes[j];
}

/* A variable that happens to be near zero counts as large as it would be to match the terms of one of its rows. */
static void measure_variables(scp_assessment *a) {
    const scp_model *model = a->model;
    const scp_problem *problem = model->problem;
    const double *row_terms = a->terms + problem->n;
    double least = LEAST_SIZE;
    for (int j = 0; j < problem->n; j++) least = scp_max(least, a->terms[j] * model->x_unit[j]);
    least = scp_min(least, LEAST_BESIDE_OTHERS);
    for (int j = 0; j < problem->n; j++) {
        const double one = model->row_scale[j];
        double size = scp_max(a->terms[j], least * one);
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1] && size < one; e++) {
            const double slope = fabs(model->jacobian[e]), terms = row_terms[problem->jacobian_row[e]];
            if (slope > 0 && terms > slope * size) size = scp_min(one, terms / slope);
        }
        a->size[j] = size;
    }
}

/* A row without variables has no terms to go by, and counts as at least 1. */
static void measure_rows(scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    const scp_problem *problem = model->problem;
    const int n = problem->n;
    double *size = a->size + n;
    add_up_terms(model, point, a->size, size);
    for (int i = 0; i < problem->m; i++)
        size[i] = scp_max((model->layout.is_settled[i] ? 1 : LEAST_SIZE) * model->row_scale[n + i], size[i]);
    scp_tie_rows(problem, size);
}

/* A row's price is the largest multiplier that would outweigh the forces on none of its variables, or else 1. It is
 * what one of the user's units of its slack is worth. */
static void measure_forces(scp_assessment *a) {
    const scp_model *model = a->model;
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m;
    const double *y = a->multipliers + n;
    double *leverage = a->scratch_c; /* the inverse of the price per scaled unit */
    scp_fill(m, 0, leverage);
    for (int j = 0; j < n; j++) {
        const int first = problem->jacobian_start[j], end = problem->jacobian_start[j + 1];
        double force = fabs(model->gradient[j]) + fabs(a->multipliers[j]), inverse;
        for (int e = first; e < end; e++) force += fabs(model->jacobian[e] * y[problem->jacobian_row[e]]);
        a->force[j] = force;
        a->price[j] = scp_max(model->objective_scale, force * model->row_scale[j]);
        inverse = model->row_scale[j] / a->price[j];
        for (int e = first; e < end; e++) {
            double *largest = leverage + problem->jacobian_row[e];
            *largest = scp_max(*largest, fabs(model->jacobian[e]) * inverse);
        }
    }
    for (int i = 0; i < m; i++)
        a->price[n + i] = scp_max(model->objective_scale, model->row_scale[n + i] / leverage[i]);
}

/* |f|, unless that is mostly a constant or nearly zero. Where f is flat it is 1. */
static void measure_objective(scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    const double one = model->objective_scale;
    double variation = 0, largest_term = 0;
    scp_hessian_diagonal(model->problem, model->hessian, a->curvature);
    a->is_flat = 1;
    for (int j = 0; j < model->problem->n; j++) {
        const double slope = fabs(model->gradient[j]), curvature = fabs(a->curvature[j]);
        const double size = a->size[j], span = scp_max(size, model->row_scale[j]);
        a->curvature[j] = curvature;
        a->is_flat &= slope == 0;
        variation += (slope + curvature * span) * span;
        largest_term = scp_max(largest_term, (slope + curvature * size) * size);
    }
    a->variation = variation;
    a->objective_size = scp_max(scp_min(fabs(point->f), variation), scp_min(largest_term, one));
    a->objective_size =
        a->is_flat ? one : scp_max(a->objective_size, scp_min(LEAST_SIZE * one, MOST_OVER_VARIATION * variation));
}

SCP_API void scp_measure_sizes(scp_assessment *a, const scp_point *point) {
    const int n = a->model->problem->n;
    for (int j = 0; j < n; j++) a->terms[j] = fabs(point->rows[j]);
    add_up_terms(a->model, point, a->terms, a->terms + n);
    measure_variables(a);
    measure_rows(a, point);
    measure_forces(a);
    measure_objective(a, point);
}
