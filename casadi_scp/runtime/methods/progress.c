/* After each step: certify, record, keep the best point, and decide whether the solve is over. */
#include <float.h>

#include "solver.h"

/* A point this close to feasible counts as feasible in a comparison, and residuals this small look right to a user. */
#define USER_TOLERANCE 1e-6
/* Steps after `solved` that do not halve the roughness. */
#define MOST_IDLE_POLISH 5
/* A feasible point this much lower shows that a nearly stationary one was no answer. */
#define NOTICEABLY_LOWER 1e-3
/* An attempt has gained if it lowers f by this share of its size, or halves the error or the violation. */
#define MUCH_LOWER 5e-5

SCP_API double scp_user_tolerance(const scp_solver *s) { return scp_max(USER_TOLERANCE, s->settings->tol); }

SCP_API double scp_almost_tolerance(const scp_solver *s) {
    const double given = s->settings->acceptable_tol;
    return given > 0 ? scp_max(given, s->settings->tol) : scp_max(1e-4, 10 * s->settings->tol);
}

static double user_multiplier(const scp_solver *s, int row) {
    return s->assessment.multipliers[row] * s->model.row_scale[row] / s->model.objective_scale;
}

static scp_merit merit_of(const scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    const scp_merit merit = {a->certificate.error, a->infeasibility, a->f, a->objective_size / s->model.objective_scale,
                             scp_max(a->certificate.equality_violation, a->certificate.cone_violation)};
    return merit;
}

/* Makes the current point, which must have been certified, the one to return. */
SCP_API void scp_keep_point(scp_solver *s, scp_holding holding) {
    const int n = s->problem->n, m = s->problem->m;
    scp_output *output = s->output;
    scp_unscale_x(&s->model, &s->point, output->x);
    for (int i = 0; i < m; i++) output->c[i] = s->point.rows[n + i] / s->model.row_scale[n + i];
    for (int i = 0; i < n + m; i++) output->multipliers[i] = user_multiplier(s, i);
    output->f = s->assessment.f;
    output->certificate = s->assessment.certificate;
    s->progress.holding = holding;
    s->progress.best = merit_of(s);
}

/* 2 near a solution, 1 at a feasible point, and 0 elsewhere. */
static int rank_of(const scp_solver *s, scp_merit merit) {
    return merit.error <= scp_almost_tolerance(s) ? 2 : merit.infeasibility <= scp_user_tolerance(s);
}

/* Within a rank, points compare by their error, their f or their violation. */
static int is_better(const scp_solver *s, scp_merit now, scp_merit before) {
    const int rank = rank_of(s, now);
    if (rank != rank_of(s, before)) return rank > rank_of(s, before);
    return rank == 2 ? now.error < before.error : rank == 1 ? now.f < before.f : now.violation < before.violation;
}

SCP_API int scp_is_much_better(const scp_solver *s, scp_merit now, scp_merit before) {
    const int rank = rank_of(s, now);
    if (rank != rank_of(s, before)) return rank > rank_of(s, before);
    if (rank == 1) return now.f < before.f - MUCH_LOWER * now.objective_size;
    return rank ? now.error < 0.5 * before.error : now.infeasibility < 0.5 * before.infeasibility;
}

static scp_status report(scp_solver *s) {
    scp_record entry = {.f = s->assessment.f, .certificate = s->assessment.certificate}, *record = &entry;
    const int n = s->problem->n, m = s->problem->m;
    double *rows = s->scratch_rows, *multipliers = s->model.scratch_rows;
    if (!s->host->observe || s->progress.recorded > s->output->iterations) return SCP_RUNNING;
    s->progress.recorded = s->output->iterations + 1;
    record->iteration = s->output->iterations;
    record->phase = s->phase;
    record->mu = s->mu / s->model.objective_scale;
    record->rho = s->rho;
    record->step = s->step_length;
    record->regularization = s->kkt.shift;
    scp_unscale_x(&s->model, &s->point, rows);
    for (int i = n; i < n + m; i++) rows[i] = s->point.rows[i] / s->model.row_scale[i];
    for (int i = 0; i < n + m; i++) multipliers[i] = user_multiplier(s, i);
    record->multiplier_norm = scp_largest(n + m, multipliers);
    return s->host->observe(s->host->context, record, rows, multipliers);
}

/* The largest violation of a scalar row that has a constant term, beside that row's own terms and nothing else. */
static double own_violation(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    const double *terms = s->assessment.terms;
    double *linear_part = s->scratch_rows, largest = 0;
    scp_multiply_jacobian(&s->model, s->point.rows, linear_part);
    for (int k = layout->first_row_bound; k < layout->count; k++) {
        const int i = layout->row[k];
        const double violation = k < layout->first_equality ? -s->point.G[k] : fabs(s->point.G[k]);
        const double constant = fabs(s->point.G[k] - layout->sign[k] * linear_part[i]);
        if (constant > 0.1 * terms[i] && violation > 1e-18 * s->model.row_scale[i])
            largest = scp_max(largest, violation / terms[i]);
    }
    return largest;
}

/* What the verdict excuses, by its floors and its allowance for rounding. Up to 1, that is not worth another step. */
static double roughness_of(scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    const double tol = s->settings->tol, user_tol = scp_user_tolerance(s);
    const double product = scp_max(a->inequality_gap, a->largest_product);
    const double of_gap = product / scp_max(tol * scp_aimed_size(s), user_tol * scp_cold_gap(s));
    const double violation = scp_max(a->certificate.equality_violation, a->certificate.cone_violation);
    const double of_residuals = scp_max(scp_max(a->plain_stationarity, violation), own_violation(s) / 100);
    return scp_max(of_gap, of_residuals / user_tol);
}

/* The verdict cannot tell a small solution from one that vanishes, nor the rounding that is there from the rounding
 * that might be. So steps go on while they lower what it excuses. */
static int needs_polish(scp_solver *s) {
    scp_progress *progress = &s->progress;
    const double roughness = roughness_of(s);
    if (!progress->idle_polish || roughness < 0.5 * progress->roughness) {
        progress->idle_polish = 0;
        progress->roughness = roughness;
    }
    return roughness > 1 && progress->idle_polish++ < MOST_IDLE_POLISH;
}

/* Both x and f must have gone far in the user's units and in the fitted ones. */
static int is_diverging(const scp_solver *s) {
    const double fall = scp_min(0, s->progress.start_f) - s->assessment.f;
    const double unit_of_f = scp_max(1, scp_cold_mu(s) / s->model.objective_scale);
    if (!(fall > 1e6 * unit_of_f) || s->phase == SCP_RESTORATION) return 0;
    for (int j = 0; j < s->problem->n; j++)
        if (fabs(s->point.rows[j]) * scp_min(1, s->model.x_unit[j]) > s->progress.horizon) return 1;
    return fall > 1e25 * scp_max(unit_of_f, fabs(s->progress.start_f));
}

/* In a quadratic program, a descent step that no constraint and no curvature resists can be extended for ever. */
SCP_API int scp_is_ray(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    const int n = s->problem->n;
    double *change = s->scratch_G[0], fall, allowance;
    if (!scp_is_quadratic_program(s->problem) || s->step.primal_room < 1) return 0;
    fall = -scp_dot(n, s->model.gradient, s->step.x);
    if (!(fall > scp_max(1e3, 0.5 * fabs(s->point.f)))) return 0;
    scp_fill(n, 0, s->scratch_x);
    scp_add_hessian_product(&s->model, 1, s->step.x, s->scratch_x);
    if (scp_dot(n, s->scratch_x, s->step.x) > 0) return 0;
    scp_change_of_constraints(&s->model, s->step.x, change);
    allowance = 1e-12 * scp_min(fall, scp_largest(n, s->step.x));
    return scp_largest(layout->count - layout->first_equality, change + layout->first_equality) <= allowance &&
           scp_least_eigenvalue(&s->cones, change) >= 0;
}

/* Where f is flat, zero multipliers certify any feasible point. Returns whether they were used. */
static int certify_iterate(scp_solver *s) {
    scp_assessment *a = &s->assessment;
    scp_certify(a, &s->point, s->sigma);
    if (!a->is_flat || a->infeasibility > s->settings->tol || s->settings->one_subproblem) return 0;
    scp_fill(s->model.layout.count, 0, s->scratch_G[0]);
    scp_certify(a, &s->point, s->scratch_G[0]);
    return 1;
}

/* Whether the current point is feasible and lower than the kept one. Where multipliers are huge, a violation within the
 * tolerance buys a lower f, so it is charged at the kept point's multipliers. */
static int refutes_best(const scp_solver *s) {
    const int n = s->problem->n, m = s->problem->m;
    const double *price = s->output->multipliers + n, *rows = s->point.rows + n, *one = s->model.row_scale + n;
    const double gain = s->progress.best.f - NOTICEABLY_LOWER * s->progress.best.objective_size - s->assessment.f;
    double charge = 0;
    if (!(s->assessment.infeasibility <= s->settings->tol && gain > 0)) return 0;
    for (int i = 0; i < m; i++) charge += price[i] * (rows[i] / one[i] - s->output->c[i]);
    return gain > charge;
}

static int replaces_best(const scp_solver *s) {
    const scp_merit now = merit_of(s), best = s->progress.best;
    switch (s->progress.holding) {
    case SCP_NO_POINT:
        return 1;
    case SCP_BEST_POINT:
        return is_better(s, now, best) || (best.error > s->settings->tol && refutes_best(s));
    case SCP_WITNESS:
        return rank_of(s, now) > rank_of(s, best);
    case SCP_SADDLE:
        return refutes_best(s);
    default:
        return 0;
    }
}

/* The largest entry of x in the units of the fit, which a recovery does not change; at least 1. */
static double fitted_extent(const scp_solver *s) {
    double extent = 1;
    for (int j = 0; j < s->problem->n; j++)
        extent = scp_max(extent, fabs(s->point.rows[j]) * s->model.x_unit[j] / s->output->units[j]);
    return extent;
}

/* Whether x is so far out that its rounding alone could hide a violation that a user would see. */
SCP_API int scp_hides_violation(const scp_solver *s) { return DBL_EPSILON * fitted_extent(s) > USER_TOLERANCE; }

/* Whether this point shows that the problem is feasible. Far out, large terms would excuse any violation. */
static int shows_feasibility(const scp_solver *s) {
    const double infeasibility = s->assessment.infeasibility, tol = s->settings->tol;
    return infeasibility <= tol && infeasibility * fitted_extent(s) <= tol && !scp_hides_violation(s);
}

SCP_API scp_status scp_assess(scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    scp_progress *progress = &s->progress;
    const int has_dropped_multipliers = certify_iterate(s);
    scp_status interruption;
    if (replaces_best(s)) scp_keep_point(s, SCP_BEST_POINT);
    if (!progress->was_feasible) progress->was_feasible = shows_feasibility(s);
    interruption = report(s);
    if (interruption == SCP_STOPPED) return interruption;
    if (a->certificate.error <= s->settings->tol && !s->settings->one_subproblem && !needs_polish(s)) {
        if (progress->holding != SCP_SADDLE || a->f < s->output->f) scp_keep_point(s, SCP_SOLUTION);
        return SCP_SOLVED;
    }
    if (interruption != SCP_RUNNING) return interruption;
    if (has_dropped_multipliers) scp_certify(&s->assessment, &s->point, s->sigma);
    if (is_diverging(s)) return SCP_DIVERGED;
    return s->output->iterations >= s->settings->max_iter ? SCP_MAX_ITER : SCP_RUNNING;
}
