/* Changes of the iterate that several methods make. */
#include "solver.h"

/* The objective is scaled again when its typical term is this far from one. */
#define STALE_FACTOR 50
/* A term counts as at least this share of the largest. */
#define NEGLIGIBLE_TERM 1e-10

SCP_API int scp_try_step(scp_solver *s, double length, const double *dx) {
    return scp_evaluate_step(&s->model, &s->point, length, dx, &s->trial);
}

SCP_API void scp_accept_trial(scp_solver *s) {
    const scp_point previous = s->point;
    s->point = s->trial;
    s->trial = previous;
    s->has_moved = 1;
}

/* Moves x by dx and keeps z, unless the model is not finite there. */
SCP_API int scp_move(scp_solver *s, const double *dx) {
    if (scp_largest(s->problem->n, dx) == 0) return 1;
    if (!scp_try_step(s, 1, dx)) return 0;
    scp_copy(s->model.layout.count, s->point.z, s->trial.z);
    scp_accept_trial(s);
    return 1;
}

/* The step to a point that is given in the user's units. */
SCP_API const double *scp_way_to(scp_solver *s, const double *user_x) {
    for (int j = 0; j < s->problem->n; j++) s->scratch_x[j] = user_x[j] * s->model.row_scale[j] - s->point.rows[j];
    return s->scratch_x;
}

SCP_API void scp_find_residual(const scp_solver *s, const scp_point *point, double *residual) {
    for (int k = 0; k < s->model.layout.count; k++) residual[k] = point->G[k] - s->margin[k] - point->z[k];
}

/* Gives the cones the weights of z and sigma. Returns 0 unless both are inside. */
SCP_API int scp_weigh_cones(scp_solver *s) { return scp_scale_cones(&s->cones, s->point.z, s->sigma, s->center); }

SCP_API void scp_find_room(scp_solver *s, scp_direction *direction) {
    scp_measure_room(&s->cones, s->point.z, s->sigma, direction);
}

SCP_API double scp_largest_violation(scp_solver *s, const double *G) {
    const int dim = s->cones.dim;
    return scp_max(-scp_least_eigenvalue(&s->cones, G), scp_largest(s->model.layout.count - dim, G + dim));
}

/* Replaces z and sigma by the pair with z o sigma = mu e and z - sigma / rho = G - sigma / rho. */
SCP_API void scp_split(scp_solver *s, double mu, double rho) {
    const int dim = s->cones.dim;
    double *difference = s->scratch_G[0];
    scp_combine(dim, s->point.G, -1 / rho, s->sigma, difference);
    scp_project(&s->cones, difference, mu / rho, s->point.z);
    for (int k = 0; k < dim; k++) difference[k] *= -rho;
    scp_project(&s->cones, difference, mu * rho, s->sigma);
    scp_fill(s->model.layout.count - dim, 0, s->point.z + dim);
}

/* Equalities get this give, and all else none. */
SCP_API void scp_set_equality_give(scp_solver *s, double give) {
    s->kkt.relative_give = 0;
    scp_fill(s->cones.dim, 0, s->kkt.give);
    scp_fill(s->model.layout.count - s->cones.dim, give, s->kkt.give + s->cones.dim);
}

/* The geometric mean of what each variable of f adds to it over its extent. A few heavy terms hardly move that.
 * Also sets typical_extent. */
static double typical_term(scp_solver *s) {
    const scp_model *model = &s->model;
    const int n = s->problem->n;
    double *terms = s->scratch_x, negligible;
    scp_log_sum of_terms = {0, 1}, of_extents = {0, 1};
    int count = 0;
    for (int j = 0; j < n; j++) {
        const double extent = scp_extent(model, s->point.rows, j);
        terms[j] = scp_max(fabs(model->gradient[j]), s->assessment.curvature[j] * extent) * extent;
    }
    negligible = NEGLIGIBLE_TERM * scp_largest(n, terms);
    for (int j = 0; j < n; j++) {
        if (model->gradient[j] == 0) continue;
        scp_log_add(&of_terms, scp_max(terms[j], negligible));
        scp_log_add(&of_extents, scp_extent(model, s->point.rows, j));
        count++;
    }
    if (!count) return 1;
    s->typical_extent = exp(scp_log_total(of_extents) / count);
    return exp(scp_log_total(of_terms) / count);
}

/* The static shifts of the Newton matrix need an objective whose terms are near one. Returns whether it was rescaled.
 */
SCP_API int scp_rescale_objective(scp_solver *s) {
    scp_model *model = &s->model;
    const double factor = 1 / typical_term(s);
    const int is_stale = factor > STALE_FACTOR || factor * STALE_FACTOR < 1;
    if (!is_stale || !(fabs(log10(factor * model->objective_scale)) < 200)) return 0;
    model->objective_scale *= factor;
    s->point.f *= factor;
    s->mu *= factor;
    for (int k = 0; k < model->layout.count; k++) s->sigma[k] *= factor;
    scp_scale_derivatives(model, 1);
    scp_differentiate(model, &s->point, s->sigma);
    scp_certify(&s->assessment, &s->point, s->sigma);
    return 1;
}

/* Scales the problem by its sizes here, and drops the multipliers. A variable may be small by accident, and a scalar
 * row flat, so their units do not shrink. Returns 0 if the model is not finite. */
SCP_API int scp_rescale(scp_solver *s) {
    const int n = s->problem->n, m = s->problem->m;
    double *units = s->scratch_rows, *extents = s->scratch_x;
    scp_fill(s->model.layout.count, 0, s->sigma);
    if (!scp_differentiate(&s->model, &s->point, NULL)) return 0;
    scp_certify(&s->assessment, &s->point, s->sigma);
    for (int j = 0; j < n; j++) extents[j] = scp_extent(&s->model, s->point.rows, j);
    scp_largest_terms(s->problem, s->model.jacobian, s->point.rows + n, extents, units + n);
    for (int i = 0; i < m; i++)
        if (!s->problem->row_cone[i] ? units[n + i] < 1 : units[n + i] == 0) units[n + i] = 1;
    scp_tie_rows(s->problem, units + n);
    for (int j = 0; j < n; j++) {
        const double growth = exp2(floor(log2(extents[j])));
        units[j] = growth * s->model.x_unit[j];
        s->point.rows[j] /= growth;
    }
    for (int i = 0; i < m; i++) units[n + i] /= s->model.row_scale[n + i];
    units[n + m] = scp_natural_mu(s) / s->model.objective_scale;
    scp_set_units(&s->model, units);
    s->typical_extent = 1;
    scp_reset_kkt(&s->kkt);
    if (!scp_evaluate(&s->model, &s->point) || !scp_differentiate(&s->model, &s->point, NULL)) return 0;
    scp_certify(&s->assessment, &s->point, s->sigma);
    return 1;
}
