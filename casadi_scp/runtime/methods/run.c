/* One run of either method, from a cold or a warm start. */
#include "solver.h"

static double first_mu(const scp_solver *s) {
    return s->settings->mu > 0 ? s->settings->mu * s->model.objective_scale : 1;
}

static scp_penalty first_penalty(const scp_solver *s, double rho, double mu) {
    const scp_penalty penalty = {
        .rho = s->settings->rho > 0 ? s->settings->rho : rho, .mu = mu, .epsilon = s->settings->epsilon};
    return penalty;
}

/* Smoothing shortens Algorithm 1's first subproblems, but its barrier can drive a bilinear factor to infinity. */
SCP_API scp_status scp_run_cold(scp_solver *s, int method) {
    if (method == SCP_AL)
        return scp_augmented_lagrangian(
            s, first_penalty(s, 100, s->settings->one_subproblem || s->model.has_curved_cones ? 0 : 0.1));
    return scp_start_cold(s, first_mu(s)) ? scp_interior_point(s, SCP_FROM_GUESS) : SCP_NOT_FINITE;
}

SCP_API scp_status scp_run_warm(scp_solver *s) {
    scp_read_multipliers(&s->model, s->input->multipliers, s->sigma);
    if (s->settings->method == SCP_AL) return scp_augmented_lagrangian(s, first_penalty(s, 1e3, 0));
    if (!s->settings->one_subproblem) return scp_warm_newton(s);
    return scp_start_centered(s, first_mu(s)) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_NOT_FINITE;
}
