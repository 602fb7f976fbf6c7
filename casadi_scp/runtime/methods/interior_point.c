/* Algorithm 2 with primal-dual Newton steps on subproblem (16). */
#include "solver.h"

/* Equalities are carried as in Algorithm 1, with the present multipliers as estimates and 1 / rho at this
 * share of their violation. Redundant ones then keep bounded multipliers, and the last steps are still Newton's. */
#define EQUALITY_GIVE_SHARE 1e-8
/* Curved second-order cones are relaxed by mu over its first value, up to this much, until mu is near its final value.
 */
#define MOST_RELAXED 0.03
/* A step keeps up to this share of an affine residual. */
#define MOST_KEPT_RESIDUAL 0.5
/* After mu has been held this often, second-order cones may turn. Earlier, that would only slow the bold first steps.
 */
#define HOLDS_BEFORE_TURNING 2

typedef struct {
    scp_origin origin;
    scp_schedule schedule;
    scp_filter filter;
    scp_watch watch;
    int steps;
} barrier_run;

/* After z, sigma or the objective's scale has changed, earlier points are no measure. */
static void forget_past(scp_solver *s, barrier_run *run) {
    run->filter = scp_new_filter(s);
    run->schedule.steps = 0;
}

/* Where the feasible set pinches to a point, as at the peak of a tyre's force, the barrier would wall the iterates in
 * and the multipliers would diverge. A bilinear matrix would use the room to lose a factor, and a row to enter a cusp.
 */
static void relax_curved_cones(scp_solver *s) {
    const scp_problem *problem = s->problem;
    const double amount = scp_clamp((s->mu - 100 * scp_final_mu(s)) / scp_cold_mu(s), 0, MOST_RELAXED);
    for (int b = 0; b < problem->n_blocks; b++) {
        const int k = problem->block_start[b];
        if (problem->block_kind[b] == SCP_SECOND_ORDER && s->model.is_curved_row[problem->block_row[k]])
            s->margin[k] = -amount * s->cones.identity[k];
    }
}

/* Conditions (17) and (18), with Lambda = -sigma. */
static int solves_subproblem(scp_solver *s, const scp_residuals *residuals) {
    double *products = s->scratch_G[0];
    double error =
        scp_max(scp_max(residuals->dual, residuals->primal), s->assessment.certificate.equality_complementarity);
    for (int b = 0; b <= s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        f.cone->product(&f.block, s->sigma + f.start, s->residual + f.start, products + f.start);
    }
    for (int k = 0; k < s->cones.dim; k++)
        error = scp_max(error, scp_max(fabs(products[k]), fabs(s->mu * s->center[k] - s->sigma[k])));
    return error <= s->settings->epsilon;
}

static scp_step_result take_plain_step(scp_solver *s, barrier_run *run, const scp_residuals *residuals,
                                       int from_probe) {
    scp_find_plain_step(s, residuals, from_probe);
    return scp_filter_search(s, &run->filter, SCP_BACKTRACK) ? SCP_STEP_TAKEN : SCP_STEP_FAILED;
}

static scp_step_result take_corrected_step(scp_solver *s, barrier_run *run, const scp_residuals *residuals) {
    scp_find_corrected_step(s, residuals);
    if (scp_filter_search(s, &run->filter, SCP_FIRST_TRIAL_ONLY)) return SCP_STEP_TAKEN;
    return take_plain_step(s, run, residuals, 0);
}

/* Where the constraints have no interior, only the residual makes room for a central point. If it vanished faster than
 * mu, the multipliers would diverge. A curved residual cannot be kept, since every step adds to it. */
static void keep_residual(scp_solver *s, double share) {
    if (!scp_is_affine(s->problem)) return;
    for (int k = 0; k < s->model.layout.count; k++) s->residual[k] *= 1 - share;
    scp_set_residual(&s->kkt, s->residual);
}

static scp_step_result take_centring_step(scp_solver *s, barrier_run *run, scp_residuals *residuals) {
    s->mu = residuals->mean_product;
    residuals->needs_all_digits = 1;
    keep_residual(s, 1);
    return scp_probe(s, s->mu) ? take_corrected_step(s, run, residuals) : SCP_STEP_FAILED;
}

static scp_step_result take_adaptive_step(scp_solver *s, barrier_run *run, const scp_residuals *residuals) {
    if (!scp_probe(s, 0)) return SCP_STEP_FAILED;
    s->mu = scp_mu_from_probe(s, residuals);
    if (run->origin == SCP_FROM_WARM) {
        const scp_step_result result = scp_warm_step(s, residuals);
        if (result == SCP_STARTED_ANEW) run->watch = scp_new_watch();
        if (result != SCP_STEP_OPEN) {
            forget_past(s, run);
            return result;
        }
    } else if (run->origin == SCP_FROM_GUESS && !run->steps && scp_is_quadratic_program(s->problem)) {
        if (!scp_start_from_step(s)) return SCP_STEP_FAILED;
        forget_past(s, run);
        return SCP_STEP_TAKEN;
    }
    if (run->origin != SCP_FROM_WARM) keep_residual(s, scp_min(MOST_KEPT_RESIDUAL, s->mu / residuals->mean_product));
    return take_corrected_step(s, run, residuals);
}

static scp_step_result take_held_step(scp_solver *s, barrier_run *run, const scp_residuals *residuals) {
    if (!scp_probe(s, s->mu)) return SCP_STEP_FAILED;
    if (s->settings->one_subproblem || !scp_is_blocked_by_bounds(s, &s->spare))
        return take_plain_step(s, run, residuals, 1);
    scp_find_widened_step(s, residuals);
    if (scp_filter_search(s, &run->filter, SCP_FIRST_TRIAL_ONLY)) return SCP_STEP_TAKEN;
    return take_plain_step(s, run, residuals, 0);
}

static scp_step_result take_barrier_step(scp_solver *s, barrier_run *run, scp_residuals *residuals) {
    const double violation = scp_largest(s->model.layout.count - s->cones.dim, s->residual + s->cones.dim);
    scp_set_equality_give(s, 0);
    s->kkt.relative_give = EQUALITY_GIVE_SHARE * scp_min(1, violation);
    if (!s->settings->one_subproblem && !(run->origin == SCP_FROM_WARM && s->warm.is_leaping)) {
        if (scp_needs_centring(s, &run->schedule)) return take_centring_step(s, run, residuals);
        scp_update_schedule(s, &run->schedule, residuals, run->filter.promise);
    }
    if (!run->schedule.is_held && s->cones.degree) return take_adaptive_step(s, run, residuals);
    return take_held_step(s, run, residuals);
}

/* Turning leaves residuals, which the steps of a quadratic program would not weigh. */
static int may_turn(const scp_solver *s, const barrier_run *run) {
    const int is_struggling = run->origin == SCP_FROM_PATH || run->schedule.holds >= HOLDS_BEFORE_TURNING;
    return is_struggling && !s->settings->one_subproblem && !scp_is_quadratic_program(s->problem);
}

/* Starts from the current x, z and sigma. */
SCP_API scp_status scp_interior_point(scp_solver *s, scp_origin origin) {
    const int one_subproblem = s->settings->one_subproblem;
    barrier_run run = {
        .origin = origin, .schedule = {.is_held = one_subproblem || origin == SCP_FROM_PATH}, .watch = scp_new_watch()};
    s->phase = SCP_IPM;
    s->rho = s->step_length = 0;
    scp_fill(s->model.layout.count, 0, s->margin);
    forget_past(s, &run);
    for (;; run.steps++) {
        const scp_status status = scp_assess(s);
        scp_residuals residuals;
        scp_step_result result;
        if (status != SCP_RUNNING) return status;
        s->progress.has_ray = s->step_length > 0 && scp_is_ray(s);
        if (s->progress.has_ray) return SCP_DIVERGED;
        if (!one_subproblem && scp_rescale_objective(s)) forget_past(s, &run);
        if (!one_subproblem) relax_curved_cones(s);
        s->cones.may_turn = may_turn(s, &run);
        residuals = scp_measure_residuals(s);
        if (scp_is_stuck(s, &run.watch, &residuals) || !scp_weigh_cones(s)) return SCP_STALLED;
        if (one_subproblem && solves_subproblem(s, &residuals)) return SCP_SOLVED;
        result = take_barrier_step(s, &run, &residuals);
        if (result == SCP_STEP_FAILED) return SCP_STALLED;
        s->output->iterations += result == SCP_STEP_TAKEN;
    }
}
