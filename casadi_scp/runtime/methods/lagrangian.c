/* Algorithm 1. */
#include "solver.h"

#define LARGEST_RHO 1e20
#define FIRST_EQUALITY_RHO 1e4
/* After this many subproblems that use up their steps, the penalty is too stiff for the model's curvature. */
#define MOST_CRAWLS 3
enum { MOST_OUTER_ITERATIONS = 200, MOST_INNER_STEPS = 200, MOST_IDLE_ITERATIONS = 12, MOST_STUCK_ITERATIONS = 6 };

/* V^k of step 3 is the change of the multipliers, divided by their penalties. */
static double size_of_v(const scp_solver *s, double rho) {
    const scp_layout *layout = &s->model.layout;
    double square = 0;
    for (int k = 0; k < layout->count; k++) {
        const double change =
            (s->sigma[k] - s->lagrangian.estimate[k]) / (k < layout->first_equality ? 1 : s->lagrangian.stiffness);
        if (k < layout->first_bound || k >= layout->first_row_bound) square += change * change;
    }
    return sqrt(square) / rho;
}

/* B is a ball intersected with the cone, so projecting sigma onto it only shortens sigma. */
static void project_multipliers(scp_solver *s) {
    const double shrink =
        scp_min(1, s->settings->multiplier_bound / scp_max(1e-300, scp_norm(s->model.layout.count, s->sigma)));
    for (int k = 0; k < s->model.layout.count; k++) s->lagrangian.estimate[k] = shrink * s->sigma[k];
}

/* epsilon falls no further than the certificate needs, and any smoothing vanishes within a few iterations. */
static void tighten_subproblem(const scp_solver *s, scp_penalty *penalty) {
    const double needed = 0.1 * s->settings->tol * s->assessment.objective_size;
    penalty->epsilon = scp_max(scp_min(needed, penalty->epsilon), s->settings->epsilon_decrease * penalty->epsilon);
    penalty->mu = penalty->mu < 1e-14 ? 0 : penalty->mu * scp_min(0.1, sqrt(penalty->mu));
}

/* Starts from the current x and sigma, with the rho, mu and epsilon of `penalty`. */
SCP_API scp_status scp_augmented_lagrangian(scp_solver *s, scp_penalty penalty) {
    const scp_settings *settings = s->settings;
    double last_change = INFINITY, last_violation = INFINITY, least_error = INFINITY;
    int stuck = 0, idle = 0, crawls = 0;
    penalty.most_steps = settings->one_subproblem ? settings->max_iter : MOST_INNER_STEPS;
    s->phase = SCP_AL;
    s->lagrangian.stiffness = 1;
    scp_copy(s->model.layout.count, s->sigma, s->lagrangian.estimate);
    scp_copy(s->model.layout.count, s->sigma, s->lagrangian.predicted);
    if (s->has_moved && !scp_differentiate(&s->model, &s->point, s->sigma)) return SCP_STALLED;
    /* Unlike a stiff cone, a stiff equality is no kink, and a long chain of dynamics needs it. */
    if (!settings->one_subproblem && !(settings->rho > 0))
        s->lagrangian.stiffness = scp_max(1, FIRST_EQUALITY_RHO / penalty.rho);
    for (int k = 0; k < MOST_OUTER_ITERATIONS && penalty.rho < LARGEST_RHO && idle < MOST_IDLE_ITERATIONS; k++) {
        /* Step 1, which leaves the updated multipliers of step 2 in sigma. */
        const int first_step = s->output->iterations;
        const scp_status status = scp_minimize_penalty(s, &penalty);
        const scp_certificate *certificate = &s->assessment.certificate;
        const double infeasibility = s->assessment.infeasibility, error = certificate->error;
        const double violation = scp_max(certificate->equality_violation, certificate->cone_violation);
        const double change = size_of_v(s, penalty.rho);
        if (status != SCP_RUNNING) return status;
        if (settings->one_subproblem) return penalty.gradient_norm <= penalty.epsilon ? SCP_SOLVED : SCP_STALLED;
        if (s->output->iterations - first_step >= MOST_INNER_STEPS && ++crawls >= MOST_CRAWLS) break;
        /* Steps 2 to 4. */
        project_multipliers(s);
        if (change > settings->contraction * last_change && (infeasibility > 0.01 * settings->tol || change > 1e-13))
            penalty.rho *= settings->rho_increase;
        last_change = change;
        tighten_subproblem(s, &penalty);

        stuck = infeasibility > 10 * settings->tol && violation > SCP_REAL_FALL * last_violation ? stuck + 1 : 0;
        if (stuck >= MOST_STUCK_ITERATIONS && penalty.rho > 1e6) break;
        last_violation = violation;
        idle = error < SCP_REAL_FALL * least_error || infeasibility > 10 * settings->tol ? 0 : idle + 1;
        least_error = scp_min(least_error, error);
    }
    return SCP_STALLED;
}
