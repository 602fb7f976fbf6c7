/* The model's values and derivatives, from the user's units into the solver's. */
#include "../base/sparse.h"
#include "model.h"

static int run_function(scp_model *model, int function, const double **inputs, double **outputs) {
    const int timer = scp_time(model->clock, function == SCP_VALUES ? SCP_TIME_VALUES : SCP_TIME_DERIVATIVES),
              failed = model->host->evaluate(model->host->context, function, inputs, outputs);
    scp_time(model->clock, timer);
    model->derivative_calls += function == SCP_VARYING;
    return !failed;
}

SCP_API void scp_unscale_x(const scp_model *model, const scp_point *point, double *user_x) {
    for (int j = 0; j < model->problem->n; j++) user_x[j] = point->rows[j] * model->x_unit[j];
}

SCP_API int scp_evaluate_constants(scp_model *model) {
    const scp_problem *problem = model->problem;
    const double *inputs[] = {model->input->p};
    double *outputs[] = {model->user_jacobian, model->user_hessian};
    return run_function(model, SCP_CONSTANTS, inputs, outputs) &&
           scp_all_finite(problem->jacobian_start[problem->n], model->user_jacobian) &&
           scp_all_finite(problem->n_hessian_constant, model->user_hessian);
}

SCP_API int scp_evaluate(scp_model *model, scp_point *point) {
    const int n = model->problem->n, m = model->problem->m;
    const double *inputs[] = {model->user_x, model->input->p};
    double *outputs[] = {&point->f, point->rows + n};
    scp_unscale_x(model, point, model->user_x);
    if (!run_function(model, SCP_VALUES, inputs, outputs)) {
        point->f = NAN;
        scp_fill(m, NAN, point->rows + n);
    }
    point->f *= model->objective_scale;
    for (int i = n; i < n + m; i++) point->rows[i] *= model->row_scale[i];
    scp_gather(model, point->rows, point->G);
    return isfinite(point->f) && scp_all_finite(n + m, point->rows);
}

/* Evaluates the trial point x + length * dx, which never leaves the bounds. */
SCP_HOT SCP_API int scp_evaluate_step(scp_model *model, const scp_point *from, double length, const double *dx,
                                      scp_point *to) {
    for (int j = 0; j < model->problem->n; j++)
        to->rows[j] = scp_clamp(from->rows[j] + length * dx[j], model->layout.lower[j], model->layout.upper[j]);
    return scp_all_finite(model->problem->n, to->rows) && scp_evaluate(model, to);
}

static void scale_hessian(scp_model *model, int first, int end, double weight) {
    const int *row = model->problem->hessian_row, *column = model->problem->hessian_column;
    const double *unit = model->x_unit;
    SCP_INDEPENDENT
    for (int e = first; e < end; e++)
        model->hessian[e] = weight * model->user_hessian[e] * unit[row[e]] * unit[column[e]];
}

SCP_API void scp_scale_derivatives(scp_model *model, int constants_too) {
    const scp_problem *problem = model->problem;
    const double *row_scale = model->row_scale + problem->n, *unit = model->x_unit;
    if (constants_too || problem->n_jacobian_varying)
        SCP_EACH_NONZERO(problem, e, i, j, model->jacobian[e] = model->user_jacobian[e] * row_scale[i] * unit[j]);
    if (constants_too)
        scale_hessian(model, 0, problem->n_hessian_constant, model->objective_scale * model->objective_share);
    scale_hessian(model, problem->n_hessian_constant, problem->n_hessian, 1); /* the model has applied the weight */
}

static int is_on_bound(const scp_model *model, const scp_point *point, int j) {
    return point->rows[j] == model->layout.lower[j] || point->rows[j] == model->layout.upper[j];
}

/* A function such as x^1.5 has infinite curvature on its bound, where a step can do without it. */
static void drop_curvature_on_bounds(scp_model *model, const scp_point *point) {
    const scp_problem *problem = model->problem;
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++)
        if (!isfinite(model->user_hessian[e]) && (is_on_bound(model, point, problem->hessian_row[e]) ||
                                                  is_on_bound(model, point, problem->hessian_column[e])))
            model->user_hessian[e] = 0;
}

/* The gradient of f, the Jacobian, and the Hessian of the Lagrangian at `sigma`, which may be null for zero. */
SCP_API int scp_differentiate(scp_model *model, const scp_point *point, const double *sigma) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, n_varying = problem->n_hessian - problem->n_hessian_constant;
    const double weight = model->objective_scale * model->objective_share;
    const double *inputs[] = {model->user_x, model->input->p, &weight, model->user_y};
    double *outputs[] = {model->gradient, model->user_varying, model->user_hessian + problem->n_hessian_constant};
    scp_unscale_x(model, point, model->user_x);
    if (!scp_is_quadratic_program(problem)) {
        if (sigma) scp_scatter(model, sigma, model->scratch_rows);
        for (int i = 0; i < problem->m; i++)
            model->user_y[i] = sigma ? model->scratch_rows[n + i] * model->row_scale[n + i] : 0;
    }
    if (!run_function(model, SCP_VARYING, inputs, outputs)) return 0;
    for (int e = 0; e < problem->n_jacobian_varying; e++)
        model->user_jacobian[problem->jacobian_varying[e]] = model->user_varying[e];
    if (!scp_all_finite(n_varying, outputs[2])) drop_curvature_on_bounds(model, point);
    scp_scale_derivatives(model, 0);
    for (int j = 0; j < n; j++) model->gradient[j] *= model->objective_scale * model->x_unit[j];
    return scp_all_finite(n, model->gradient) && scp_all_finite(problem->n_jacobian_varying, model->user_varying) &&
           scp_all_finite(n_varying, outputs[2]);
}
