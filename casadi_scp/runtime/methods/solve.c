/* One solve: a warm start if there is one, the chosen method, recovery, and the status that the result deserves. */
#include "solver.h"

/* A bilinear matrix inequality that takes longer than this is crawling, and recovery does better. */
enum { CURVED_IPM_ITERATIONS = 200, CURVED_AL_ITERATIONS = 1000 };

/* Diverging iterates show unboundedness only if the problem is feasible. */
static scp_status judge_divergence(scp_solver *s) {
    scp_status status = SCP_RUNNING;
    s->progress.attempt_end = s->settings->max_iter;
    if (!scp_is_affine(s->problem) && s->assessment.infeasibility > scp_max(1e-4, s->settings->tol)) {
        const double halfway = (s->assessment.record.f + s->progress.start_f) / 2;
        status = scp_minimize_violation(s);
        if (status == SCP_INFEASIBLE || (status == SCP_RUNNING && s->assessment.record.f > halfway))
            status = SCP_STALLED;
        if (status != SCP_RUNNING) return status;
    }
    scp_keep_point(s);
    if (!s->progress.was_feasible) {
        const scp_certificate certificate = s->output->certificate;
        s->output->certificate.error = -1; /* no later point replaces this one */
        status = scp_begin_at(s, s->input->x0, 0) ? scp_minimize_violation(s) : SCP_STALLED;
        if (status != SCP_SOLVED) s->output->certificate = certificate;
    }
    return status == SCP_RUNNING ? SCP_UNBOUNDED : status;
}

static scp_status report_not_finite(scp_solver *s) {
    const int n = s->problem->n, m = s->problem->m;
    const scp_certificate unknown = {NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, INFINITY};
    scp_unscale_x(&s->model, &s->point, s->output->x);
    for (int i = 0; i < m; i++) s->output->c[i] = s->point.rows[n + i] / s->model.row_scale[n + i];
    scp_fill(n + m, 0, s->output->multipliers);
    s->output->f = s->point.f / s->model.objective_scale;
    s->output->certificate = unknown;
    return SCP_NOT_FINITE;
}

static int begin_at_x0(scp_solver *s, double margin) {
    if (!scp_begin_at(s, s->input->x0, margin)) return 0;
    s->progress.start_f = s->point.f / s->model.objective_scale;
    s->progress.horizon = scp_max(
        1e12, 1e3 * scp_max(scp_largest(s->problem->n, s->point.rows), scp_largest(s->model.layout.count, s->point.G)));
    return 1;
}

static scp_status run_methods(scp_solver *s) {
    const scp_settings *settings = s->settings;
    const int constants_are_finite = scp_evaluate_constants(&s->model);
    scp_status status;
    scp_find_curved_variables(&s->model);
    if (s->input->multipliers && constants_are_finite && begin_at_x0(s, 0)) {
        status = scp_run_warm(s);
        if (settings->one_subproblem || (status != SCP_STALLED && status != SCP_DIVERGED && status != SCP_INFEASIBLE))
            return status;
        s->output->cold_restart = 1;
    }
    if (!begin_at_x0(s, SCP_COLD_MARGIN) || !constants_are_finite) return SCP_STALLED;
    if (settings->one_subproblem) return scp_run_cold(s, settings->method);
    if (s->model.has_curved_cones)
        s->progress.attempt_end =
            s->output->iterations + (settings->method == SCP_AL ? CURVED_AL_ITERATIONS : CURVED_IPM_ITERATIONS);
    status = scp_run_cold(s, settings->method);
    if (status == SCP_DIVERGED) status = judge_divergence(s);
    if (status == SCP_STALLED && s->output->certificate.error > settings->tol) status = scp_recover(s);
    if (status == SCP_SOLVED) status = scp_leave_saddle(s);
    return status == SCP_DIVERGED ? judge_divergence(s) : status;
}

static scp_status final_status(scp_solver *s, scp_status status) {
    const double tol = s->settings->tol;
    if (!s->progress.has_best) return report_not_finite(s);
    if (s->settings->one_subproblem || status == SCP_INFEASIBLE) scp_keep_point(s);
    else if (status != SCP_STOPPED && status != SCP_UNBOUNDED && s->output->certificate.error <= tol) return SCP_SOLVED;
    else if (status == SCP_STALLED && s->output->certificate.error <= scp_max(1e-4, 10 * tol)) return SCP_ALMOST_SOLVED;
    if (scp_is_quadratic_program(s->problem))
        scp_evaluate_output(&s->model, s->output); /* its values may be predicted ones */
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
    s->progress.attempt_end = settings->max_iter;
    scp_lay_out_memory(s, &memory, host->blas != NULL);
    scp_fill(problem->n_hessian, 0, s->model.user_hessian);
    scp_fill(SCP_TIMERS, 0, output->seconds);
    output->iterations = output->recovered = output->cold_restart = 0;
    status = final_status(s, run_methods(s));
    output->derivative_calls = s->model.derivative_calls;
    output->factorizations = s->kkt.factorizations;
    scp_time(&s->clock, SCP_TIME_OTHER);
    return status;
}
