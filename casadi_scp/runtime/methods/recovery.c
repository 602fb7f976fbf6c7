/* What is tried when a method stalls. Each attempt has a share of the iterations, and the best point is kept. */
#include "solver.h"

/* Beyond this many operations a step, Algorithm 1 is too slow to be worth a few more digits. */
#define CHEAP_STEP 2e6
enum { DEEP_ATTEMPTS = 4, PLAIN_ATTEMPTS = 2 };
enum { DEEP_ITERATIONS = 700, PLAIN_ITERATIONS = 100, RESUMED_ITERATIONS = 200, FINISHING_ITERATIONS = 60 };

static int is_open(const scp_solver *s, scp_status status) {
    return status == SCP_STALLED && s->output->certificate.error > s->settings->tol;
}

static int is_far_off(const scp_solver *s, scp_status status) {
    return is_open(s, status) && s->output->certificate.error > 1e-5;
}

/* Whether the last attempt ended by finding a feasible point with no regard for f. */
static int is_restored(const scp_solver *s) {
    return s->model.objective_share == 0 && s->assessment.infeasibility <= 10 * s->settings->tol;
}

static void allow(scp_solver *s, int iterations) { s->progress.attempt_end = s->output->iterations + iterations; }

static int has_cheap_steps(const scp_solver *s) {
    const scp_problem *problem = s->problem;
    double work = 0;
    for (int b = 0; b < problem->n_blocks; b++)
        work += pow(problem->block_order[b] * problem->block_parts[b], 3) *
                (problem->block_column_start[b + 1] - problem->block_column_start[b]);
    return work <= CHEAP_STEP;
}

/* Algorithm 2 afresh, with a new scaling. */
static scp_status restart_at(scp_solver *s, const double *user_x) {
    allow(s, RESUMED_ITERATIONS);
    return scp_begin_at(s, user_x, SCP_COLD_MARGIN) ? scp_run_cold(s, SCP_IPM) : SCP_STALLED;
}

static scp_status restart_here(scp_solver *s) {
    scp_unscale_x(&s->model, &s->point, s->scratch_x);
    return restart_at(s, s->scratch_x);
}

static scp_status restore_plainly(scp_solver *s) {
    scp_status status = SCP_STALLED;
    for (int attempt = 0; attempt < PLAIN_ATTEMPTS && is_far_off(s, status); attempt++) {
        allow(s, PLAIN_ITERATIONS);
        status = scp_minimize_violation(s);
        if (status != SCP_RUNNING) return status == SCP_INFEASIBLE ? SCP_STALLED : status; /* x0 may lead elsewhere */
        status = restart_here(s);
    }
    return status;
}

static scp_status restore_deeply(scp_solver *s) {
    scp_status status = SCP_STALLED;
    for (int attempt = 0; attempt < DEEP_ATTEMPTS && is_far_off(s, status); attempt++) {
        if (attempt && s->output->iterations > 0.7 * s->settings->max_iter) break;
        allow(s, DEEP_ITERATIONS);
        status = scp_begin_at(s, s->input->x0, SCP_COLD_MARGIN) ? scp_restore_deeply(s, attempt) : SCP_STALLED;
        if (status != SCP_RUNNING) continue;
        allow(s, RESUMED_ITERATIONS);
        status = scp_start_centered(s, s->mu) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_STALLED;
    }
    return status;
}

static int begin_at_best(scp_solver *s) {
    allow(s, FINISHING_ITERATIONS);
    if (!scp_begin_at(s, s->output->x, 0)) return 0;
    scp_read_multipliers(&s->model, s->output->multipliers, s->sigma);
    return 1;
}

/* Each method can finish what the other left nearly solved. Algorithm 1 needs no interior and no bounded multipliers,
 * and primal-dual steps have no rho to magnify rounding errors. */
static scp_status finish(scp_solver *s) {
    const scp_penalty penalty = {.rho = 1e4, .epsilon = scp_min(1e-3, s->output->certificate.error)};
    scp_status status = SCP_STALLED;
    if (s->settings->method == SCP_AL && begin_at_best(s)) status = scp_warm_newton(s);
    if (is_open(s, status) && has_cheap_steps(s) && begin_at_best(s)) status = scp_augmented_lagrangian(s, penalty);
    return status;
}

/* Algorithm 1 from x0, with all the iterations that are left. With affine constraints, Psi alone settles feasibility.
 */
static scp_status start_over(scp_solver *s) {
    const scp_penalty penalty = {.rho = s->settings->method == SCP_AL ? 1e3 : 10, .mu = 1, .epsilon = 0.1};
    scp_status status = SCP_RUNNING;
    s->progress.attempt_end = s->settings->max_iter;
    if (scp_is_affine(s->problem) && !s->progress.was_feasible && scp_begin_at(s, s->input->x0, 0))
        status = scp_minimize_violation(s);
    if (status != SCP_RUNNING && status != SCP_STALLED) return status;
    status = scp_begin_at(s, s->input->x0, SCP_COLD_MARGIN) ? scp_augmented_lagrangian(s, penalty) : SCP_STALLED;
    return is_open(s, status) && is_restored(s) ? restart_here(s) : status;
}

SCP_API scp_status scp_recover(scp_solver *s) {
    scp_status status = SCP_STALLED;
    s->output->recovered = 1;
    if (scp_has_stale_scaling(&s->model) || is_restored(s)) status = restart_here(s);
    if (is_far_off(s, status) && s->settings->method == SCP_AL && s->model.has_curved_cones)
        status = restart_at(s, s->input->x0);
    if (is_far_off(s, status) && !scp_is_affine(s->problem))
        status = s->model.has_curved_cones ? restore_deeply(s) : restore_plainly(s);
    if (is_open(s, status) && s->output->certificate.error < 1e-2) status = finish(s);
    if (is_far_off(s, status) && (has_cheap_steps(s) || s->output->certificate.error > 1e-4)) status = start_over(s);
    return status;
}

static int is_saddle(scp_solver *s) {
    if (scp_is_linear_program(s->problem) || (s->kkt.shift == 0 && s->output->iterations > 0)) return 0;
    if (s->phase != SCP_IPM) scp_split(s, scp_final_mu(s), 1);
    s->kkt.equality_give = s->kkt.spares_linear = 0;
    s->kkt.least_shift = 1e-3;
    return scp_weigh_cones(s) && scp_factor_kkt(&s->kkt, s->point.rows, s->sigma) && s->kkt.shift > s->kkt.least_shift;
}

/* A symmetric start can lead straight to a saddle or a maximum. One more solve from beside it may find a lower point.
 */
SCP_API scp_status scp_leave_saddle(scp_solver *s) {
    scp_status status;
    if (!is_saddle(s) || !scp_nudge(s, 1e-2, 0)) return SCP_SOLVED;
    s->progress.has_solution = 1;
    status = restart_here(s);
    return status == SCP_STOPPED || status == SCP_DIVERGED ? status : SCP_SOLVED;
}
