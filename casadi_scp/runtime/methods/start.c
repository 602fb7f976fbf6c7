/* First points. Each function returns 0 if the model is not finite there. */
#include "solver.h"

/* A cold start keeps a slack this far inside its cone. */
#define SLACK_MARGIN 0.1
/* In the user's units. The fit takes a smaller start for noise about zero. */
#define NOISE_IN_START 1e-4

/* `margin` is a share of the variable's present unit, or of the width of its bounds if that is less. */
static double inside_bounds(const scp_solver *s, int j, double x, double margin) {
    const double lower = s->model.layout.lower[j], upper = s->model.layout.upper[j];
    const double distance = margin * scp_min(1, upper - lower);
    return scp_clamp(x, lower + distance, upper - distance);
}

static void go_to_x0(scp_solver *s, double margin) {
    for (int j = 0; j < s->problem->n; j++)
        s->point.rows[j] = inside_bounds(s, j, s->input->x0[j] * s->model.row_scale[j], margin);
}

static int expand_point(scp_solver *s) {
    return scp_evaluate(&s->model, &s->point) && scp_differentiate(&s->model, &s->point, NULL);
}

/* In the user's units. Returns whether any variable has moved. */
static int drop_noise(scp_solver *s) {
    int has_moved = 0;
    for (int j = 0; j < s->problem->n; j++) {
        double *x = s->point.rows + j;
        if (*x == 0 || fabs(*x) >= NOISE_IN_START || inside_bounds(s, j, 0, 0) != 0) continue;
        *x = 0;
        has_moved = 1;
    }
    return has_moved;
}

/* The first of these at which the model is finite: x0 without its noise, x0, and x0 moved off its bounds. */
static int expand_for_fit(scp_solver *s) {
    go_to_x0(s, 0);
    if (drop_noise(s) && expand_point(s)) return 1;
    go_to_x0(s, 0);
    if (expand_point(s)) return 1;
    go_to_x0(s, SCP_BOUND_MARGIN);
    return expand_point(s);
}

/* Leaves the model in the new units, with the point of the fit and its derivatives. */
static int choose_units(scp_solver *s, scp_unit_source source) {
    scp_set_units(&s->model, NULL);
    if (!expand_for_fit(s)) return 0;
    scp_fit_units(&s->fit, &s->model, &s->point, source, s->output->units);
    if (!s->settings->one_subproblem) scp_convert_to_units(&s->model, s->output->units, &s->point);
    return 1;
}

static void clear_iterate(scp_solver *s) {
    scp_fill(s->model.layout.count, 0, s->sigma);
    scp_fill(s->model.layout.count, 0, s->point.z);
    s->step_length = s->has_moved = 0;
    s->typical_extent = 1;
    scp_reset_kkt(&s->kkt);
}

/* The derivatives stay, and so does x if the model is not finite there. */
SCP_API void scp_move_inside(scp_solver *s, double margin) {
    for (int j = 0; j < s->problem->n; j++)
        s->scratch_x[j] = inside_bounds(s, j, s->point.rows[j], margin) - s->point.rows[j];
    scp_move(s, s->scratch_x);
}

/* A margin that would leave the model's domain is halved. */
SCP_API int scp_begin_cold(scp_solver *s, scp_unit_source source) {
    if (!choose_units(s, source)) return 0;
    clear_iterate(s);
    for (double margin = SCP_BOUND_MARGIN; margin > 1e-10; margin /= 2) {
        for (int j = 0; j < s->problem->n; j++)
            s->scratch_x[j] = inside_bounds(s, j, s->input->x0[j] * s->model.row_scale[j], margin) - s->point.rows[j];
        if (scp_move(s, s->scratch_x)) break;
    }
    return 1;
}

SCP_API int scp_begin_warm(scp_solver *s) {
    if (s->input->units && !s->settings->one_subproblem) {
        scp_copy(s->problem->n + s->problem->m + 1, s->input->units, s->output->units);
        scp_set_units(&s->model, s->output->units);
    } else if (!choose_units(s, SCP_FITTED_UNITS)) {
        return 0;
    }
    go_to_x0(s, 0);
    if (!scp_evaluate(&s->model, &s->point)) return 0;
    clear_iterate(s);
    scp_read_multipliers(&s->model, s->input->multipliers, s->sigma);
    return scp_differentiate(&s->model, &s->point, s->sigma);
}

/* Moves each curved variable by up to `size` of its own size, in a fixed pseudo-random way. The derivatives stay. */
SCP_API int scp_nudge(scp_solver *s, double size, int seed) {
    unsigned long state = 12345 + 7919ul * seed;
    for (int j = 0; j < s->problem->n; j++) {
        const double x = s->point.rows[j], down = (s->model.layout.lower[j] - x) / 2,
                     up = (s->model.layout.upper[j] - x) / 2;
        double move;
        state = (state * 1664525 + 1013904223) & 0xffffffff;
        move = size * (state / 2147483648.0 - 1) * scp_extent(&s->model, s->point.rows, j);
        s->step.x[j] = s->model.is_curved[j] ? scp_clamp(move < down || move > up ? -move : move, down, up) : 0;
    }
    return scp_move(s, s->step.x);
}

/* The slack of a bound on x is its true distance, so that no step leaves the bounds. */
static void tie_slacks_to_bounds(scp_solver *s) {
    const scp_layout *layout = &s->model.layout;
    for (int k = layout->first_bound; k < layout->first_row_bound; k++) s->point.z[k] = scp_max(s->point.G[k], 1e-100);
    scp_fill(layout->count - layout->first_equality, 0, s->point.z + layout->first_equality);
}

/* Moves x as far from its bounds as their slacks say, but by no more than `share` of the way between two bounds. */
static int move_to_slacks(scp_solver *s, double share) {
    const scp_layout *layout = &s->model.layout;
    scp_fill(s->problem->n, 0, s->scratch_x);
    for (int k = layout->first_bound; k < layout->first_row_bound; k++) {
        const int j = layout->row[k];
        const double wanted = scp_min(s->point.z[k], share * (layout->upper[j] - layout->lower[j]));
        s->scratch_x[j] += layout->sign[k] * scp_max(0, wanted - s->point.G[k]);
    }
    return scp_move(s, s->scratch_x);
}

/* Those at the start still hold if x has not moved and no curved row has a multiplier. */
static int update_derivatives(scp_solver *s) {
    const scp_problem *problem = s->problem;
    const double *y = s->scratch_rows + problem->n;
    int is_stale = s->has_moved;
    scp_scatter(&s->model, s->sigma, s->scratch_rows);
    for (int e = 0; e < problem->n_jacobian_varying && !is_stale; e++)
        is_stale = y[problem->jacobian_row[problem->jacobian_varying[e]]] != 0;
    return !is_stale || scp_differentiate(&s->model, &s->point, s->sigma);
}

static double lift_for(double least_eigenvalue) {
    return scp_max(0, scp_max(SLACK_MARGIN, -0.5 * least_eigenvalue) - least_eigenvalue);
}

/* z is G moved into the cone, and sigma is central for it. */
SCP_API int scp_start_cold(scp_solver *s, double mu) {
    const scp_layout *layout = &s->model.layout;
    double *z = s->point.z;
    scp_copy(layout->count, s->point.G, z);
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        f.cone->shift(&f.block, lift_for(f.cone->least_eigenvalue(&f.block, z + f.start)), z + f.start);
    }
    for (int k = layout->first_row_bound; k < layout->first_equality; k++) z[k] += lift_for(z[k]);
    tie_slacks_to_bounds(s);
    scp_copy(layout->count, s->cones.identity, s->sigma);
    if (scp_weigh_cones(s))
        for (int k = 0; k < layout->first_equality; k++) s->sigma[k] = mu * s->center[k];
    s->mu = mu;
    return update_derivatives(s);
}

/* Starts on the central path, near the current G and sigma. */
SCP_API int scp_start_centered(scp_solver *s, double mu, double rho) {
    scp_split(s, mu, rho);
    if (!move_to_slacks(s, 0.1)) return 0;
    tie_slacks_to_bounds(s);
    s->mu = mu;
    if (!s->has_moved) return 1; /* the Hessian at the multipliers before the split will do */
    s->has_moved = 0;
    return scp_differentiate(&s->model, &s->point, s->sigma);
}

/* A bound this far from the point says nothing about the problem's size. */
static int is_far(const scp_solver *s, int k, double size) {
    return k >= s->model.layout.first_bound && s->point.G[k] > 1e3 * size;
}

static void lift_into_cones(scp_solver *s, double *u) {
    const double amount = scp_max(10, -1.5 * scp_least_eigenvalue(&s->cones, u));
    scp_combine(s->cones.dim, u, amount, s->cones.identity, u);
}

/* Shifts z and sigma further in, until their products are alike. */
static void balance_products(scp_solver *s, double size) {
    const int inequalities = s->cones.dim;
    const double *identity = s->cones.identity;
    double *z = s->point.z, overlap = 0, z_trace = 0, sigma_trace = 0, degree = 0;
    for (int k = 0; k < inequalities; k++) {
        if (is_far(s, k, size)) continue;
        overlap += z[k] * s->sigma[k];
        z_trace += identity[k] * z[k];
        sigma_trace += identity[k] * s->sigma[k];
        degree += identity[k];
    }
    if (degree == 0) overlap = z_trace = sigma_trace = degree = 1;
    scp_combine(inequalities, z, 0.5 * overlap / sigma_trace, identity, z);
    scp_combine(inequalities, s->sigma, 0.5 * overlap / z_trace, identity, s->sigma);
    for (int k = s->model.layout.first_bound; k < inequalities; k++)
        if (is_far(s, k, size)) s->sigma[k] = overlap / degree / z[k];
}

/* Mehrotra's start for a quadratic program, which gives z and sigma the problem's own size: the least changes that
 * make it primal and dual feasible, shifted into the cone. Expects a factored Newton matrix. */
SCP_API int scp_start_from_step(scp_solver *s) {
    const int n = s->problem->n, inequalities = s->cones.dim;
    scp_fill(n, 0, s->gradient);
    scp_fill(s->model.layout.count, 0, s->target);
    scp_solve_kkt(&s->kkt, s->gradient, s->target, &s->step);
    scp_combine(inequalities, s->point.z, 1, s->step.z, s->point.z);
    scp_set_residual(&s->kkt, s->target);
    scp_solve_kkt(&s->kkt, s->assessment.lagrangian_gradient, s->target, &s->spare);
    scp_combine(inequalities, s->sigma, 1, s->spare.sigma, s->sigma);

    lift_into_cones(s, s->point.z);
    lift_into_cones(s, s->sigma);
    balance_products(s, scp_max(1, scp_max(scp_largest(n, s->step.x), scp_largest(inequalities, s->step.z))));
    move_to_slacks(s, 0.5);
    tie_slacks_to_bounds(s);
    return update_derivatives(s);
}
