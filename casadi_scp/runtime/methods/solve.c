/* One solve: the chosen method from a warm or a cold start, restoration, and the status that the result deserves. */
#include "solver.h"

/* A shift of the Hessian beyond this shows a saddle, and not rounding. */
#define SADDLE_SHIFT 1e-3

static double first_mu(const scp_solver *s) {
    return s->settings->mu > 0 ? s->settings->mu * s->model.objective_scale : 1;
}

static scp_status run_lagrangian(scp_solver *s, double rho, double mu) {
    const scp_penalty penalty = {
        .rho = s->settings->rho > 0 ? s->settings->rho : rho, .mu = mu, .epsilon = s->settings->epsilon};
    return scp_augmented_lagrangian(s, penalty);
}

/* Smoothing shortens Algorithm 1's first subproblems, but its barrier can drive a bilinear factor to infinity. */
static scp_status run_cold(scp_solver *s) {
    if (s->settings->method == SCP_AL)
        return run_lagrangian(s, 100, s->settings->one_subproblem || s->model.has_curved_cones ? 0 : 0.1);
    return scp_start_cold(s, first_mu(s)) ? scp_interior_point(s, SCP_FROM_GUESS) : SCP_NOT_FINITE;
}

static scp_status run_warm(scp_solver *s) {
    scp_status status;
    if (s->settings->method == SCP_AL) return run_lagrangian(s, 1e3, 0);
    if (s->settings->one_subproblem)
        return scp_start_centered(s, first_mu(s), 1) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_NOT_FINITE;
    status = scp_start_warm(s);
    return status == SCP_RUNNING ? scp_interior_point(s, SCP_FROM_WARM) : status;
}

static int is_saddle(scp_solver *s) {
    if (!s->problem->n_hessian || (s->kkt.shift == 0 && s->output->iterations > 0)) return 0;
    if (s->phase != SCP_IPM) scp_split(s, scp_final_mu(s), 1);
    scp_set_equality_give(s, 0);
    s->kkt.spares_linear = 0;
    s->kkt.least_shift = SADDLE_SHIFT;
    return scp_weigh_cones(s) && scp_factor_kkt(&s->kkt, s->point.rows, s->sigma, 0) && s->kkt.shift > SADDLE_SHIFT;
}

/* A symmetric start can lead straight to a saddle or a maximum. One more run from beside it may find a lower point, and
 * the status is then that run's. */
static scp_status leave_saddle(scp_solver *s) {
    scp_status status = SCP_SOLVED;
    if (!is_saddle(s) || !scp_nudge(s, SCP_SMALL_NUDGE, 0)) return SCP_SOLVED;
    s->progress.holding = SCP_SADDLE;
    if (scp_start_cold(s, scp_cold_mu(s))) status = scp_interior_point(s, SCP_FROM_GUESS);
    return s->progress.holding == SCP_SADDLE && status != SCP_STOPPED && status != SCP_DIVERGED ? SCP_SOLVED : status;
}

/* No step can mend a row without variables. */
static int fails_settled_row(scp_solver *s) {
    scp_certify(&s->assessment, &s->point, s->sigma);
    if (!scp_refute_settled_row(&s->assessment, &s->point, s->settings->tol)) return 0;
    scp_keep_point(s, SCP_WITNESS);
    return 1;
}

/* Far out, a violation counts beside the terms of its row. For affine rows it is enough that it vanishes beside x: the
 * way there is then a ray of the feasible set. */
static int is_feasible_far_out(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    const double least_size = scp_is_affine(s->problem) ? scp_largest_extent(&s->model, s->point.rows) : 0;
    double *relative = s->scratch_G[0];
    if (s->assessment.infeasibility <= scp_almost_tolerance(s)) return 1;
    for (int k = 0; k < layout->count; k++)
        relative[k] = s->point.G[k] / (least_size > 0 ? least_size : s->assessment.size[layout->row[k]]);
    return scp_largest_violation(s, relative) <= s->settings->tol;
}

/* Diverging iterates show unboundedness only if they stay feasible or follow a ray, and the problem is feasible. */
static scp_status judge_divergence(scp_solver *s) {
    scp_status status = SCP_RUNNING;
    if (!s->progress.has_ray && !is_feasible_far_out(s)) {
        scp_begin_cold(s, SCP_FITTED_UNITS);
        return SCP_STALLED;
    }
    scp_keep_point(s, SCP_FAR_POINT);
    if (!s->progress.was_feasible) status = scp_begin_cold(s, SCP_FITTED_UNITS) ? scp_restore(s, 0, 0) : SCP_STALLED;
    if (status == SCP_RUNNING && (s->progress.was_feasible || !scp_hides_violation(s))) return SCP_UNBOUNDED;
    scp_keep_point(s, status == SCP_INFEASIBLE ? SCP_WITNESS : SCP_BEST_POINT);
    return status == SCP_RUNNING ? SCP_STALLED : status;
}

static scp_status run_methods(scp_solver *s) {
    const int constants_are_finite = scp_evaluate_constants(&s->model);
    int is_warm;
    scp_status status;
    scp_find_curved_variables(&s->model);
    s->model.layout.is_exact = s->settings->method == SCP_AL || s->settings->one_subproblem;
    is_warm = s->input->multipliers && constants_are_finite && scp_begin_warm(s);
    if (!is_warm && (!scp_begin_cold(s, SCP_FITTED_UNITS) || !constants_are_finite)) return SCP_NOT_FINITE;
    s->output->cold_restart = !is_warm && s->input->multipliers;
    if (s->model.layout.has_settled_rows && fails_settled_row(s)) return SCP_INFEASIBLE;
    s->progress.start_f = s->point.f / s->model.objective_scale;
    s->progress.horizon = scp_max(
        1e12, 1e3 * scp_max(scp_largest(s->problem->n, s->point.rows), scp_largest(s->model.layout.count, s->point.G)));

    status = is_warm ? run_warm(s) : run_cold(s);
    if (s->settings->one_subproblem) return status;
    if (status == SCP_DIVERGED) status = judge_divergence(s);
    if (status == SCP_STALLED) {
        status = scp_recover(s);
        s->output->cold_restart |= is_warm && s->output->recovered;
    }
    if (status == SCP_SOLVED && !is_warm) status = leave_saddle(s);
    return status == SCP_DIVERGED ? judge_divergence(s) : status;
}

static scp_status report_not_finite(scp_solver *s) {
    const int n = s->problem->n, m = s->problem->m;
    const scp_certificate unknown = {NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, INFINITY};
    scp_unscale_x(&s->model, &s->point, s->output->x);
    for (int i = 0; i < m; i++) s->output->c[i] = s->point.rows[n + i] / s->model.row_scale[n + i];
    scp_fill(n + m, 0, s->output->multipliers);
    scp_fill(n + m + 1, 0, s->output->units);
    s->output->f = s->point.f / s->model.objective_scale;
    s->output->certificate = unknown;
    return SCP_NOT_FINITE;
}

/* A warm solve that a budget ends is one step of a longer iteration, which must go on from the latest point. */
static scp_status final_status(scp_solver *s, scp_status status) {
    const int is_cut_short = status == SCP_MAX_ITER || status == SCP_MAX_TIME;
    const double error = s->output->certificate.error;
    if (s->progress.holding == SCP_NO_POINT) return report_not_finite(s);
    if (s->settings->one_subproblem) scp_keep_point(s, SCP_BEST_POINT);
    else if ((status == SCP_STALLED || is_cut_short) && error <= s->settings->tol) status = SCP_SOLVED;
    else if (status == SCP_STALLED && error <= scp_almost_tolerance(s)) status = SCP_ALMOST_SOLVED;
    else if (is_cut_short && s->input->multipliers) scp_keep_point(s, SCP_BEST_POINT);
    return status == SCP_DIVERGED ? SCP_UNBOUNDED : status;
}

SCP_API scp_status scp_solve(const scp_problem *problem, const scp_settings *settings, const scp_host *host,
                             const scp_input *input, scp_output *output, scp_memory memory) {
    scp_solver solver = {.problem = problem, .settings = settings, .host = host, .input = input, .output = output},
               *s = &solver;
    scp_status status;
    s->clock = (scp_clock){host->clock, output->seconds, SCP_TIME_OTHER, host->clock ? host->clock() : 0};
    s->cones.eigen.blas = host->blas;
    s->model.host = host;
    s->model.input = input;
    scp_lay_out_memory(s, &memory, host->blas != NULL);
    scp_fill(problem->n_hessian, 0, s->model.user_hessian);
    scp_fill(SCP_TIMERS, 0, output->seconds);
    output->iterations = output->recovered = output->cold_restart = 0;
    output->certificate.error = INFINITY;
    status = final_status(s, run_methods(s));
    output->derivative_calls = s->model.derivative_calls;
    output->factorizations = s->kkt.factorizations;
    scp_time(&s->clock, SCP_TIME_OTHER);
    return status;
}
