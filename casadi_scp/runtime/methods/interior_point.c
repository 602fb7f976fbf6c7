/* Algorithm 2 with primal-dual Newton steps on subproblem (16). */
#include "solver.h"

enum { REMEMBERED_ERRORS = 4, MOST_HOLDS = 3, PATIENCE = 30, FINAL_PATIENCE = 4, MOST_SHORT_STEPS = 6 };
enum { MOST_BLOCKED_STEPS = 2, MOST_RESTARTS = 2 };

/* mu follows an affine probe while the error keeps falling. Otherwise it is held until (16) is solved, as in the
 * paper, and after a few such holds it stays with the paper's rule. */
typedef struct {
    int is_held, holds, steps;
    double errors[REMEMBERED_ERRORS];
} barrier_schedule;

typedef struct {
    double error, violation, f; /* each at its last real fall */
    int idle, short_steps, blocked_steps, restarts;
} stall_watch;

static scp_residuals measure_residuals(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    scp_residuals residuals = {0, 0, 0, 0};
    scp_combine(layout->count, s->point.G, -1, s->point.z, s->residual);
    residuals.dual = scp_largest(s->problem->n, s->assessment.lagrangian_gradient);
    residuals.primal = scp_largest(layout->count, s->residual);
    if (s->cones.degree)
        residuals.mean_product = scp_dot(layout->first_equality, s->point.z, s->sigma) / s->cones.degree;
    return residuals;
}

static void update_schedule(scp_solver *s, barrier_schedule *schedule, const scp_residuals *residuals) {
    const double size = scp_max(1, 1e-2 * scp_largest(s->model.layout.count, s->sigma));
    const double infeasibility = scp_max(residuals->dual / size, residuals->primal);
    const double error = scp_max(infeasibility, residuals->mean_product / size);
    if (schedule->is_held) {
        if (scp_max(infeasibility, fabs(residuals->mean_product - s->mu) / size) > 10 * s->mu) return;
        s->mu = scp_max(scp_final_mu(s), s->settings->mu_decrease * s->mu);
        schedule->is_held = schedule->holds >= MOST_HOLDS;
    } else if (schedule->steps >= REMEMBERED_ERRORS &&
               error > 0.9999 * scp_largest(REMEMBERED_ERRORS, schedule->errors) &&
               !scp_is_quadratic_program(s->problem)) {
        schedule->is_held = 1;
        schedule->holds++;
        s->mu = scp_max(scp_final_mu(s), scp_max(0.8 * residuals->mean_product, scp_min(1e-2 * error, 0.1)));
    } else {
        schedule->errors[schedule->steps++ % REMEMBERED_ERRORS] = error;
    }
}

static int is_stuck(const scp_solver *s, stall_watch *watch, scp_residuals *residuals) {
    const scp_record *record = &s->assessment.record;
    watch->idle++;
    if (record->certificate.error < 0.9 * watch->error) {
        watch->error = record->certificate.error;
        watch->idle = 0;
    }
    if (residuals->primal < 0.9 * watch->violation && residuals->primal > 1e-6) {
        watch->violation = residuals->primal;
        watch->idle = 0;
    }
    if (s->assessment.infeasibility < 1e-2 && record->f < watch->f - 1e-6 * s->assessment.product_scale) {
        watch->f = record->f;
        watch->idle = 0;
    }
    watch->short_steps = s->step_length < 1e-3 ? watch->short_steps + 1 : 0;
    residuals->needs_all_digits = watch->idle > 0 && watch->error < 1e-5;
    return watch->idle > (watch->error < 1e-6 && scp_is_quadratic_program(s->problem) ? FINAL_PATIENCE : PATIENCE) ||
           watch->short_steps > MOST_SHORT_STEPS || scp_has_stale_scaling(&s->model);
}

/* Slacks and multipliers of the wrong size block the probe. A quadratic program always gains from new ones, while far
 * from nonlinear equalities a blocked probe says little about sizes. */
static int needs_restart(const scp_solver *s, stall_watch *watch, const scp_residuals *residuals, int steps) {
    const double room = scp_room(&s->spare);
    if (!steps) return room < 1e-2 || scp_is_quadratic_program(s->problem);
    if (!scp_is_affine(s->problem) && s->cones.dim < s->model.layout.count) return 0;
    watch->blocked_steps = room < 0.05 && residuals->primal > 1e-2 ? watch->blocked_steps + 1 : 0;
    if (watch->blocked_steps <= MOST_BLOCKED_STEPS || watch->restarts >= MOST_RESTARTS) return 0;
    watch->blocked_steps = 0;
    watch->restarts++;
    return 1;
}

/* Conditions (17) and (18), with Lambda = -sigma. */
static int solves_subproblem(scp_solver *s, const scp_residuals *residuals) {
    double error =
        scp_max(scp_max(residuals->dual, residuals->primal), s->assessment.record.certificate.equality_complementarity);
    for (int b = 0; b <= s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        f.cone->product(&f.block, s->sigma + f.start, s->residual + f.start, s->target + f.start);
    }
    for (int k = 0; k < s->cones.dim; k++)
        error = scp_max(error, scp_max(fabs(s->target[k]), fabs(s->mu * s->center[k] - s->sigma[k])));
    return error <= s->settings->epsilon;
}

/* Starts from the current x, z and sigma. */
SCP_API scp_status scp_interior_point(scp_solver *s, scp_origin origin) {
    const int one_subproblem = s->settings->one_subproblem;
    barrier_schedule schedule = {one_subproblem || origin == SCP_FROM_PATH, 0, 0, {0}};
    stall_watch watch = {INFINITY, INFINITY, INFINITY, 0, 0, 0, 0};
    scp_filter filter = scp_new_filter(s);
    s->phase = SCP_IPM;
    s->rho = s->step_length = s->kkt.equality_give = s->kkt.spares_linear = 0;
    for (int steps = 0;; steps++, s->output->iterations++) {
        const scp_status status = scp_assess(s);
        scp_residuals residuals = measure_residuals(s);
        int is_adaptive;
        if (status != SCP_RUNNING) return status;
        if (s->step_length > 0 && scp_is_ray(s)) return SCP_DIVERGED;
        if (is_stuck(s, &watch, &residuals) || !scp_weigh_cones(s)) return SCP_STALLED;
        if (!one_subproblem) update_schedule(s, &schedule, &residuals);
        else if (solves_subproblem(s, &residuals)) return SCP_SOLVED;

        is_adaptive = !schedule.is_held && s->cones.degree;
        if (!scp_probe(s, is_adaptive ? 0 : s->mu)) return SCP_STALLED;
        if (is_adaptive) {
            s->mu = scp_mu_from_probe(s, &residuals);
            if (origin == SCP_FROM_GUESS && needs_restart(s, &watch, &residuals, steps)) {
                if (!scp_start_from_step(s)) return SCP_STALLED;
                filter = scp_new_filter(s);
                schedule.steps = 0;
                continue;
            }
            scp_find_corrected_step(s, &residuals);
            if (scp_filter_search(s, &filter, SCP_FIRST_TRIAL_ONLY)) continue;
        }
        scp_find_plain_step(s, &residuals, !is_adaptive);
        if (!scp_filter_search(s, &filter, SCP_BACKTRACK)) return SCP_STALLED;
    }
}
