/* Subproblem (8): minimises the augmented Lagrangian over the bounds on x by projected semismooth Newton steps.
 *
 * A point's z holds the multipliers that it implies, the projection
 * of estimate - rho G. The Hessian is taken at the multipliers that the last step predicted: the implied ones carry
 * rho times the constraints' curvature, and would make every step short. */
#include <float.h>

#include "solver.h"

/* The bounds on x are kept by projection, so the orthant here is that of the other rows. */
static scp_factor penalized_factor(const scp_solver *s, int b) {
    scp_factor f = scp_factor_at(&s->cones, b);
    if (b == s->problem->n_blocks) {
        const int skipped = s->model.layout.first_row_bound - f.start;
        f.start += skipped;
        f.block.dim -= skipped;
        f.block.state += skipped;
    }
    return f;
}

static const double *shifted_constraint(scp_solver *s, const scp_factor *f, const scp_point *point, double rho) {
    for (int k = f->start; k < f->start + f->block.dim; k++)
        s->target[k] = s->lagrangian.estimate[k] / rho - point->G[k];
    return s->target + f->start;
}

static double penalty_value(scp_solver *s, const scp_penalty *penalty, scp_point *point) {
    const scp_layout *layout = &s->model.layout;
    const int timer = scp_time(&s->clock, SCP_TIME_CONES);
    const double equality_rho = penalty->rho * s->lagrangian.stiffness;
    double value = point->f;
    for (int b = 0; b <= s->problem->n_blocks; b++) {
        const scp_factor f = penalized_factor(s, b);
        const double rho = penalty->rho;
        double *sigma = point->z + f.start;
        value -=
            penalty->mu * f.cone->project(&f.block, shifted_constraint(s, &f, point, rho), penalty->mu / rho, sigma);
        value += rho / 2 * scp_dot(f.block.dim, sigma, sigma);
        for (int k = 0; k < f.block.dim; k++) sigma[k] *= rho;
    }
    scp_fill(layout->first_row_bound - layout->first_bound, 0, point->z + layout->first_bound);
    for (int k = layout->first_equality; k < layout->count; k++) {
        point->z[k] = s->lagrangian.estimate[k] - equality_rho * point->G[k];
        value += point->G[k] * (equality_rho / 2 * point->G[k] - s->lagrangian.estimate[k]);
    }
    scp_time(&s->clock, timer);
    return value;
}

/* Leaves (7) in lagrangian.gradient and the multipliers in sigma, and pins each variable that the gradient presses on a
 * bound. */
static double projected_gradient(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    double *gradient = s->lagrangian.gradient, largest = 0;
    scp_copy(layout->count, s->point.z, s->sigma);
    for (int j = 0; j < s->problem->n; j++) {
        gradient[j] = s->model.gradient[j];
        s->kkt.pinned[j] = layout->lower[j] == layout->upper[j];
    }
    scp_add_force(&s->model, s->sigma, gradient, gradient);
    for (int k = layout->first_bound; k < layout->first_row_bound; k++) {
        const double pressure = layout->sign[k] * gradient[layout->row[k]];
        if (s->point.G[k] <= 0 && pressure > 0) {
            s->sigma[k] = pressure;
            s->kkt.pinned[layout->row[k]] = 1;
        }
    }
    for (int j = 0; j < s->problem->n; j++)
        if (!s->kkt.pinned[j]) largest = scp_max(largest, fabs(gradient[j]));
    return largest;
}

/* The projection's derivative is smoothed by an amount that vanishes with the gradient. That picks one element of
 * its generalised Jacobian at a kink, and lets the step feel a constraint just before it becomes active. */
static void linearize_cones(scp_solver *s, const scp_penalty *penalty) {
    const int timer = scp_time(&s->clock, SCP_TIME_CONES);
    for (int b = 0; b <= s->problem->n_blocks; b++) {
        const scp_factor f = penalized_factor(s, b);
        const double rho = penalty->rho, width = 0.3 * scp_min(1, penalty->gradient_norm) / rho;
        f.cone->linearize(&f.block, shifted_constraint(s, &f, &s->point, rho),
                          penalty->mu > 0 ? penalty->mu / rho : scp_max(width * width, 1e-40), rho);
    }
    scp_fill(s->model.layout.first_row_bound - s->model.layout.first_bound, 0, scp_bound_weights(&s->cones));
    scp_time(&s->clock, timer);
}

/* Pins the variables that sit on a bound which the step would cross. Returns whether there were any. */
static int pin_blocked_variables(scp_solver *s) {
    int blocked = 0;
    for (int k = s->model.layout.first_bound; k < s->model.layout.first_row_bound; k++)
        if (s->point.G[k] <= 0 && s->step.z[k] < 0) blocked = s->kkt.pinned[s->model.layout.row[k]] = 1;
    return blocked;
}

static int find_newton_step(scp_solver *s, const scp_penalty *penalty) {
    linearize_cones(s, penalty);
    scp_set_equality_give(s, 1 / (penalty->rho * s->lagrangian.stiffness));
    s->kkt.least_shift = penalty->damping;
    scp_fill(s->model.layout.count, 0, s->residual);
    for (int round = 0; round < 5; round++) {
        if (!scp_factor_kkt(&s->kkt, s->point.rows, s->sigma, 0)) return 0;
        scp_set_residual(&s->kkt, s->residual);
        scp_solve_kkt(&s->kkt, s->lagrangian.gradient, s->residual, &s->step);
        scp_refine(&s->kkt, s->lagrangian.gradient, s->residual,
                   1e-4 * penalty->gradient_norm / scp_max(1, penalty->rho), &s->step);
        if (pin_blocked_variables(s)) continue;
        if (round || !scp_tame(&s->kkt, s->point.rows, s->lagrangian.gradient, s->step.x, 1, 10)) break;
    }
    return 1;
}

/* From the trial at `length`, finds the bend that cancels the constraints' curvature along the step. */
static void find_bend(scp_solver *s, double length) {
    double *curvature = s->target, *zero = s->residual;
    scp_change_of_constraints(&s->model, s->step.x, curvature);
    for (int k = 0; k < s->model.layout.count; k++)
        curvature[k] = (s->trial.G[k] - s->point.G[k] - length * curvature[k]) / (length * length);
    scp_fill(s->problem->n, 0, s->gradient);
    scp_set_residual(&s->kkt, curvature);
    scp_solve_kkt(&s->kkt, s->gradient, zero, &s->spare);
}

/* Moves to the trial point, unless its derivatives are not finite. */
static int take_trial(scp_solver *s, double length) {
    double *predicted = s->trial_sigma;
    for (int k = 0; k < s->model.layout.count; k++)
        predicted[k] =
            s->lagrangian.predicted[k] + length * (s->point.z[k] + s->step.sigma[k] - s->lagrangian.predicted[k]);
    if (!scp_differentiate(&s->model, &s->trial, predicted)) {
        scp_differentiate(&s->model, &s->point, s->lagrangian.predicted);
        return 0;
    }
    scp_copy(s->model.layout.count, predicted, s->lagrangian.predicted);
    scp_accept_trial(s);
    return 1;
}

/* Armijo's rule along x + t step + t^2 bend. Returns the length taken, or 0. */
static double search_along_arc(scp_solver *s, const scp_penalty *penalty, double *value) {
    const int n = s->problem->n;
    const double slope = scp_dot(n, s->lagrangian.gradient, s->step.x);
    const double noise = 100 * DBL_EPSILON * (fabs(*value) + fabs(s->point.f));
    const double reach = 1e3 * scp_max(1, scp_largest(n, s->point.rows));
    double length = 1 / scp_max(1, scp_largest(n, s->step.x) / reach), *move = s->gradient;
    int is_bent = 0, may_bend = !scp_is_affine(s->problem);
    for (int trials = 0; trials < 50; trials++) {
        double trial_value = NAN;
        if (is_bent) scp_combine(n, s->step.x, length, s->spare.x, move);
        if (scp_try_step(s, length, is_bent ? move : s->step.x)) trial_value = penalty_value(s, penalty, &s->trial);
        if (trial_value <= *value + 0.1 * length * slope + noise) {
            if (take_trial(s, length)) {
                *value = trial_value;
                return length;
            }
        } else if (may_bend && isfinite(trial_value)) {
            find_bend(s, length);
            is_bent = length * scp_norm(n, s->spare.x) < scp_norm(n, s->step.x);
            may_bend = !is_bent;
            if (is_bent) continue;
        }
        length *= trials < 6 ? 0.5 : 0.2;
    }
    return 0;
}

/* A short step shows curvature that the Newton model missed. */
static void adapt_damping(const scp_solver *s, scp_penalty *penalty, double promise) {
    const double curvature = promise / (s->step_length * scp_dot(s->problem->n, s->step.x, s->step.x));
    if (s->step_length >= 1) penalty->damping = penalty->damping > 1e-30 ? 0.1 * penalty->damping : 0;
    else if (s->step_length < 0.1) penalty->damping = scp_max(3 * penalty->damping, 1e-3 * curvature);
}

/* Returns SCP_RUNNING once one of the stopping rules of `penalty` holds, or no step makes progress. */
SCP_API scp_status scp_minimize_penalty(scp_solver *s, scp_penalty *penalty) {
    double value = penalty_value(s, penalty, &s->point), least_gradient = INFINITY;
    s->rho = penalty->rho;
    s->mu = penalty->mu;
    s->kkt.spares_linear = 0;
    for (int steps = 0, idle = 0;; steps++, s->output->iterations++) {
        const double before = value;
        double promise;
        scp_status status;
        penalty->gradient_norm = projected_gradient(s);
        status = scp_assess(s);
        if (status != SCP_RUNNING) return status;
        if (penalty->gradient_norm <= penalty->epsilon * (steps ? 1 : 1e-3)) break;
        if (penalty->gradient_norm < 0.5 * least_gradient) idle = 0;
        least_gradient = scp_min(least_gradient, penalty->gradient_norm);
        if (steps >= penalty->most_steps || idle > 3 || !find_newton_step(s, penalty)) break;
        promise = -scp_dot(s->problem->n, s->lagrangian.gradient, s->step.x);
        if (steps && promise < penalty->mu) break;
        s->step_length = search_along_arc(s, penalty, &value);
        if (s->step_length == 0) break;
        idle = before - value > 1e-13 * fabs(value) ? 0 : idle + 1;
        adapt_damping(s, penalty, promise);
    }
    return SCP_RUNNING;
}
