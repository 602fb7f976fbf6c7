/* After each step: certify, record, keep the best point, and decide whether the solve is over. */
#include "solver.h"

enum { MOST_POLISH_STEPS = 5 };

static double user_multiplier(const scp_solver *s, int row) {
    return s->assessment.multipliers[row] * s->model.row_scale[row] / s->model.objective_scale;
}

/* Makes the current point, which must have been certified, the one to return. */
SCP_API void scp_keep_point(scp_solver *s) {
    const int n = s->problem->n, m = s->problem->m;
    scp_output *output = s->output;
    scp_unscale_x(&s->model, &s->point, output->x);
    for (int i = 0; i < m; i++) output->c[i] = s->point.rows[n + i] / s->model.row_scale[n + i];
    for (int i = 0; i < n + m; i++) output->multipliers[i] = user_multiplier(s, i);
    output->f = s->assessment.record.f;
    output->certificate = s->assessment.record.certificate;
    s->progress.has_best = 1;
}

static scp_status report(scp_solver *s) {
    scp_record *record = &s->assessment.record;
    if (!s->host->observe || s->progress.recorded > s->output->iterations) return SCP_RUNNING;
    s->progress.recorded = s->output->iterations + 1;
    record->iteration = s->output->iterations;
    record->phase = s->phase;
    record->mu = s->mu / s->model.objective_scale;
    record->rho = s->rho;
    record->step = s->step_length;
    record->regularization = s->kkt.shift;
    record->multiplier_norm = 0;
    for (int i = 0; i < s->problem->n + s->problem->m; i++)
        record->multiplier_norm = scp_max(record->multiplier_norm, fabs(user_multiplier(s, i)));
    scp_unscale_x(&s->model, &s->point, s->model.user_x);
    return s->host->observe(s->host->context, record, s->model.user_x);
}

/* In the user's units, one large number can hide an error elsewhere. A few more steps settle that one too. */
static int needs_polish(scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    const int n = s->problem->n;
    const double slack = 100 * s->settings->tol;
    const int is_rough =
        scp_largest(n, a->lagrangian_gradient) > slack * scp_max(1, scp_largest(n, s->model.gradient)) ||
        a->plain_infeasibility > scp_max(1e-6, s->settings->tol) ||
        a->record.certificate.gap > slack * a->fine_product_scale;
    return is_rough && s->progress.polish_steps++ < MOST_POLISH_STEPS;
}

static int is_diverging(const scp_solver *s) {
    const double fall = s->progress.start_f - s->assessment.record.f;
    double size = 0;
    if (!(fall > 1e6 * s->assessment.objective_unit) || s->model.objective_share == 0) return 0;
    for (int j = 0; j < s->problem->n; j++)
        size = scp_max(size, fabs(s->point.rows[j]) * scp_min(1, s->model.x_unit[j]));
    return size > s->progress.horizon || fall > 1e25 * scp_max(1, fabs(s->progress.start_f));
}

/* In a quadratic program, a descent step that no constraint and no curvature resists can be extended for ever. */
SCP_API int scp_is_ray(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    const int n = s->problem->n;
    double *change = s->scratch_G, fall, allowance;
    if (!scp_is_quadratic_program(s->problem) || s->step.primal_room < 1) return 0;
    fall = -scp_dot(n, s->model.gradient, s->step.x);
    if (!(fall > scp_max(1e3, 0.5 * fabs(s->point.f)))) return 0;
    scp_fill(n, 0, s->scratch_x);
    scp_add_hessian_product(s->problem, s->problem->n_hessian, s->model.hessian, s->step.x, s->scratch_x);
    if (scp_dot(n, s->scratch_x, s->step.x) > 0) return 0;
    scp_change_of_constraints(&s->model, s->step.x, change);
    allowance = 1e-12 * scp_min(fall, scp_largest(n, s->step.x));
    return scp_largest(layout->count - layout->first_equality, change + layout->first_equality) <= allowance &&
           scp_least_eigenvalue(&s->cones, change) >= 0;
}

SCP_API scp_status scp_assess(scp_solver *s) {
    const scp_record *record = &s->assessment.record;
    const double tol = s->settings->tol;
    scp_progress *progress = &s->progress;
    scp_status interruption;
    scp_certify(&s->assessment, &s->point, s->sigma);
    if (s->point.is_predicted &&
        record->certificate.error <= scp_max(1e-4, 10 * tol)) { /* no success rests on a prediction */
        scp_evaluate(&s->model, &s->point);
        scp_certify(&s->assessment, &s->point, s->sigma);
    }
    if (!progress->has_best || (record->certificate.error < s->output->certificate.error && !progress->has_solution))
        scp_keep_point(s);
    progress->was_feasible |= s->assessment.plain_infeasibility <= tol;
    interruption = report(s);
    if (interruption == SCP_STOPPED) return interruption;
    if (record->certificate.error <= tol && !s->settings->one_subproblem && !needs_polish(s)) {
        if (!progress->has_solution || record->f < s->output->f) scp_keep_point(s);
        return SCP_SOLVED;
    }
    if (interruption != SCP_RUNNING) return interruption;
    if (is_diverging(s)) return SCP_DIVERGED;
    if (s->output->iterations >= s->settings->max_iter) return SCP_MAX_ITER;
    return s->output->iterations >= progress->attempt_end ? SCP_STALLED : SCP_RUNNING;
}
