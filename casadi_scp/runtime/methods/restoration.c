/* Two ways to a feasible point, both by subproblem (8). Each returns SCP_RUNNING on success. */
#include "solver.h"

#define STIFF 100
enum { VIOLATION_ROUNDS = 30, VIOLATION_STEPS = 20, MARGIN_ROUNDS = 10, LINEAR_STEPS = 50, FULL_STEPS = 30 };
enum { PATH_ITERATIONS = 500 };

/* Minimises the violation Psi alone, from the current point. */
SCP_API scp_status scp_minimize_violation(scp_solver *s) {
    const double tol = s->settings->tol;
    scp_penalty penalty = {.rho = 1, .epsilon = 1e-7, .feasible_at = tol};
    int is_stationary = 0, may_nudge = !scp_is_affine(s->problem);
    s->model.objective_share = 0;
    scp_scale_derivatives(&s->model, 1);
    scp_fill(s->model.layout.count, 0, s->sigma);
    if (!scp_begin_penalty(s, SCP_RESTORATION)) return SCP_STALLED;
    /* Each round weighs Psi so that its multipliers have unit size; its gradient is then a relative one. */
    for (int round = 0; round < VIOLATION_ROUNDS && !is_stationary; round++, penalty.most_steps = VIOLATION_STEPS) {
        const scp_status status = scp_minimize_penalty(s, &penalty);
        const double size = scp_largest(s->model.layout.count, s->point.z);
        const int is_level = round > 5 && size > 0.999;
        if (status != SCP_RUNNING || s->assessment.plain_infeasibility <= tol) return status;
        is_stationary = round && size > 0.5 &&
                        penalty.gradient_norm <= (is_level          ? 1e-3
                                                  : penalty.ran_out ? penalty.epsilon
                                                                    : 1e-4);
        if (is_stationary && may_nudge) { /* it may be a maximum or a saddle of Psi */
            is_stationary = may_nudge = 0;
            if (scp_nudge(s, 1e-2, 0) && !scp_differentiate(&s->model, &s->point, s->lagrangian.predicted))
                return SCP_STALLED;
        } else if (is_level || !(size > 0)) {
            break;
        }
        penalty.rho /= size;
    }
    if (s->assessment.infeasibility <= 10 * tol) return SCP_RUNNING;
    return is_stationary && !s->progress.was_feasible ? SCP_INFEASIBLE : SCP_STALLED;
}

/* Minimises first over the variables in which the model is linear, a convex problem, and then over all. */
static scp_status minimize_in_turn(scp_solver *s, scp_penalty *penalty) {
    scp_penalty linear = *penalty;
    scp_status status;
    linear.linear_only = 1;
    linear.damping = 0;
    linear.most_steps = LINEAR_STEPS;
    penalty->most_steps = FULL_STEPS;
    penalty->damping = 0;
    status = scp_minimize_penalty(s, &linear);
    return status == SCP_RUNNING ? scp_minimize_penalty(s, penalty) : status;
}

/* Gives each block a stiffness in its own units. A block that the start satisfies is measured by its least eigenvalue,
 * and is made stiff so that it is not traded against the others. Any other is measured by its constant term.
 * Leaves in s->lagrangian.estimate the multipliers that ask for one such unit of margin in the stiff blocks, at rho
 * = 1. */
static void measure_blocks(scp_solver *s) {
    double *linear_part = s->scratch_rows;
    scp_multiply_jacobian(&s->model, s->point.rows, linear_part);
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        const double *G = s->point.G + f.start;
        const double least = f.cone->least_eigenvalue(&f.block, G), noise = 1e-8 * scp_largest(f.block.dim, G);
        double size = 0;
        if (least > noise) {
            s->lagrangian.stiffness[b] = STIFF / (least * least);
            f.cone->shift(&f.block, STIFF / least, s->lagrangian.estimate + f.start);
            continue;
        }
        for (int k = 0; k < f.block.dim; k++)
            size = scp_max(size, fabs(G[k] - linear_part[s->model.layout.row[f.start + k]]));
        if (!(size > noise)) size = s->model.row_scale[s->model.layout.row[f.start]];
        s->lagrangian.stiffness[b] = 1 / (size * size);
    }
    scp_fill(2, STIFF, s->lagrangian.stiffness + s->problem->n_blocks);
}

/* Asks for a growing margin inside the cones. The plain violation of a bilinear inequality has false minima where one
 * factor vanishes, and the margin keeps the iterates away from them. `unit` is the size of a change of f. */
static scp_status deepen(scp_solver *s, double unit) {
    scp_penalty penalty = {.rho = 1, .mu = 10 * unit, .decrement = 0.1, .feasible_at = 1e-6};
    double width = 10; /* of the smoothed projection, in each block's units */
    for (int round = 0; round < MARGIN_ROUNDS; round++, penalty.mu *= 3, width *= 0.8) {
        const double rho = penalty.mu / (width * width);
        scp_status status;
        for (int k = 0; k < s->model.layout.count; k++)
            s->lagrangian.estimate[k] *= (round ? 3 : 10) * rho / penalty.rho;
        penalty.rho = rho;
        status = minimize_in_turn(s, &penalty);
        if (status != SCP_RUNNING || s->assessment.plain_infeasibility <= penalty.feasible_at) return status;
    }
    return SCP_STALLED;
}

static double mu_for_gap(const scp_solver *s, double relative_gap) {
    return relative_gap * s->assessment.product_scale * s->model.objective_scale / scp_max(1, s->cones.degree);
}

/* Follows the barrier's path by descent steps, which unlike primal-dual ones cannot lose the feasible point. */
static scp_status descend_path(scp_solver *s) {
    scp_penalty penalty = {.mu = mu_for_gap(s, 0.03), .decrement = 0.1};
    scp_status status;
    s->progress.attempt_end += PATH_ITERATIONS; /* a feasible point has earned them */
    scp_fill(s->model.layout.count, 0, s->lagrangian.estimate);
    do {
        penalty.rho = 1e9 * penalty.mu;
        status = minimize_in_turn(s, &penalty);
        if (!penalty.ran_out) penalty.mu *= 0.2;
    } while (status == SCP_RUNNING && penalty.mu > mu_for_gap(s, 1e-3));
    return status;
}

/* For nonlinear cone constraints: finds a point well inside the cones, and descends from there until Algorithm 2 can
 * take over at s->mu. */
SCP_API scp_status scp_restore_deeply(scp_solver *s, int attempt) {
    scp_status status;
    double unit = 0;
    if (!scp_begin_penalty(s, SCP_RESTORATION)) return SCP_STALLED;
    for (int j = 0; j < s->problem->n; j++) unit = scp_max(unit, fabs(s->model.gradient[j] * s->point.rows[j]));
    measure_blocks(s);
    /* A symmetric start would keep every iterate symmetric. Later attempts start further from it. */
    scp_nudge(s, attempt ? pow(3, attempt - 1) : 1e-2, attempt);
    if (!scp_differentiate(&s->model, &s->point, s->sigma)) return SCP_STALLED;
    status = deepen(s, unit > 1e-6 ? unit : 1);
    return status == SCP_RUNNING ? descend_path(s) : status;
}
