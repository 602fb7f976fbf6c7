/* Algorithm 2 from a warm start, at its final mu. There an interior step is cut short wherever a constraint changes
 * sides. So these steps ignore the boundary, and each is followed by a new split of G and sigma into a central pair. */
#include "solver.h"

#define SPLIT_RHO 0.1
enum { WARM_PATIENCE = 5, WARM_CORRECTIONS = 3 };

/* Leaves G - z in s->residual, and returns its size. */
static double split_anew(scp_solver *s) {
    s->mu = scp_final_mu(s);
    scp_split(s, s->mu, SPLIT_RHO);
    scp_combine(s->model.layout.count, s->point.G, -1, s->point.z, s->residual);
    return scp_largest(s->model.layout.count, s->residual);
}

/* Returns the size of the new residual, and leaves what the split changed in sigma in s->trial_sigma. */
static double leap(scp_solver *s, double length) {
    double size;
    if (!scp_try_step(s, length, s->step.x)) return INFINITY;
    scp_accept_trial(s);
    scp_combine(s->model.layout.count, s->sigma, length, s->step.sigma, s->sigma);
    scp_copy(s->model.layout.count, s->sigma, s->trial_sigma);
    size = split_anew(s);
    scp_combine(s->model.layout.count, s->sigma, -1, s->trial_sigma, s->trial_sigma);
    return size;
}

/* One Newton step from a residual of `size`, then second-order corrections with the same factor. */
static int take_warm_step(scp_solver *s, double size) {
    const int count = s->model.layout.count;
    const double *gradient = s->assessment.lagrangian_gradient;
    double growth, remaining;
    if (!scp_weigh_cones(s) || !scp_factor_kkt(&s->kkt, s->point.rows, s->sigma) || s->kkt.shift > 0)
        return 0; /* no minimum is near */
    scp_set_residual(&s->kkt, s->residual);
    scp_fill(count, 0, s->target);
    scp_solve_kkt(&s->kkt, gradient, s->target, &s->step);
    scp_refine(&s->kkt, gradient, s->target, 1e-2 * s->settings->tol, &s->step);
    /* Too many active constraints show as a leap of the multipliers. */
    growth = scp_largest(count, s->step.sigma) / scp_max(1e-2, scp_largest(count, s->sigma));
    s->step_length = scp_clamp(0.5 / growth, 0.3, 1);
    remaining = leap(s, s->step_length);
    for (int round = 0; round < WARM_CORRECTIONS && remaining < 0.5 * size && remaining > 0.1 * s->settings->tol;
         round++) {
        scp_multiplier_force(&s->model, s->trial_sigma, s->gradient);
        scp_set_residual(&s->kkt, s->residual);
        scp_solve_kkt(&s->kkt, s->gradient, s->target, &s->step);
        remaining = leap(s, 1);
    }
    return remaining < INFINITY;
}

/* Gives up early, since a cold start from the same x costs only a few steps more. */
SCP_API scp_status scp_warm_newton(scp_solver *s) {
    double first = 0, least = INFINITY;
    scp_status status;
    s->phase = SCP_IPM;
    s->rho = s->kkt.equality_give = s->kkt.least_shift = 0;
    status = scp_assess(s);
    if (status != SCP_RUNNING) return status;
    for (int steps = 0, idle = 0;; steps++, s->output->iterations++) {
        double size;
        split_anew(s); /* after a leap, this weighs a new violation once more */
        if (!scp_differentiate(&s->model, &s->point, s->sigma)) return SCP_STALLED;
        status = scp_assess(s);
        if (status != SCP_RUNNING) return status;
        size = scp_max(scp_largest(s->model.layout.count, s->residual),
                       scp_largest(s->problem->n, s->assessment.lagrangian_gradient));
        if (!steps) first = size;
        idle = size < 0.9 * least ? 0 : idle + 1;
        least = scp_min(least, size);
        if (idle > WARM_PATIENCE || size > 100 * first || !take_warm_step(s, size)) return SCP_STALLED;
    }
}
