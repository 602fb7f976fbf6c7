/* What Algorithm 2 does differently from a warm start.
 *
 * Near the final mu, an interior step is cut short wherever a constraint changes sides. A leap ignores the boundary,
 * and splits G and sigma into a new central pair afterwards. If too many constraints change sides the leap fails, and
 * the same point is centred again at a mu that leaves room for a step. */
#include "solver.h"

/* The split weighs G against sigma by this many times the mean multiplier, and a leap's by more. */
#define SPLIT_WEIGHT 2
#define LEAP_WEIGHT 6
/* A start whose products are within this factor of the final mu begins with a leap. */
#define CONVERGED_START 1e3
/* Later, a leap is tried where the probe has this much room. */
#define LEAP_ROOM 0.8
/* A leap must leave no more than this share of the residual: after another leap, and in place of an interior step. */
#define LEAP_FALL 0.5
#define FIRST_LEAP_FALL 0.01
#define MOST_LEAPS 10
#define MOST_LEAP_CORRECTIONS 6
/* After a failed leap, the gap is this share of what the residual is worth, or of what the error leaves open. */
#define GAP_PER_RESIDUAL 0.6
#define GAP_PER_ERROR 0.1
/* While the probe has less room than this, mu grows by this factor, up to that of a cold start. */
#define NEEDED_ROOM 0.2
#define MU_GROWTH 10
/* Those slacks that both sides of a split leave to mu are then about sqrt(sqrt(mu) / this). */
#define GROWN_SPLIT_WEIGHT 100
/* Far from a solution, the last step of a budget ignores the boundary if it has less room than this. */
#define LAST_STEP_ROOM 0.5

static int is_nearly_cold(const scp_solver *s, double mu) { return MU_GROWTH * mu >= scp_cold_mu(s); }

static double mean_multiplier(const scp_solver *s) {
    const double trace = scp_dot(s->cones.dim, s->cones.identity, s->sigma);
    return scp_max(trace / scp_max(1, s->cones.degree), 1e-2 * scp_natural_mu(s));
}

static void copy_point(const scp_solver *s, const scp_point *from, scp_point *to) {
    scp_copy(s->problem->n + s->problem->m, from->rows, to->rows);
    scp_copy(s->model.layout.count, from->G, to->G);
    scp_copy(s->model.layout.count, from->z, to->z);
    to->f = from->f;
}

static void go_back(scp_solver *s) {
    copy_point(s, &s->warm.point, &s->point);
    scp_copy(s->model.layout.count, s->warm.sigma, s->sigma);
    scp_find_residual(s, &s->point, s->residual);
}

/* Leaves G - z in s->residual, and returns its size. */
static double split_anew(scp_solver *s, double rho) {
    scp_split(s, scp_final_mu(s), rho);
    scp_combine(s->model.layout.count, s->point.G, -1, s->point.z, s->residual);
    return scp_largest(s->model.layout.count, s->residual);
}

/* Returns the size of the new residual. The multipliers before the split stay in s->trial_sigma. */
static double leap_along(scp_solver *s, const scp_direction *step, double rho) {
    if (!scp_try_step(s, 1, step->x)) return INFINITY;
    scp_accept_trial(s);
    scp_combine(s->model.layout.count, s->sigma, 1, step->sigma, s->sigma);
    scp_copy(s->model.layout.count, s->sigma, s->trial_sigma);
    return split_anew(s, rho);
}

/* The whole probe, then second-order corrections with the same factor. A failure leaves all as it was. */
static int try_leap(scp_solver *s, const scp_residuals *residuals) {
    const int count = s->model.layout.count;
    const double rho = LEAP_WEIGHT * mean_multiplier(s), tol = s->settings->tol;
    double size, left, *scratch = s->scratch_G[1];
    copy_point(s, &s->point, &s->warm.point);
    scp_copy(count, s->sigma, s->warm.sigma);
    scp_refine(&s->kkt, s->gradient, s->target, 1e-2 * tol, &s->spare);
    size = scp_max(split_anew(s, rho), residuals->dual / rho);
    go_back(s);
    left = leap_along(s, &s->spare, rho);
    for (int round = 0; round < MOST_LEAP_CORRECTIONS && left < LEAP_FALL * size && left > 0.1 * tol; round++) {
        scp_combine(count, s->sigma, -1, s->trial_sigma, scratch);
        scp_multiplier_force(&s->model, scratch, s->scratch_x);
        scp_fill(count, 0, scratch);
        scp_set_residual(&s->kkt, s->residual);
        scp_solve_kkt(&s->kkt, s->scratch_x, scratch, &s->step);
        left = leap_along(s, &s->step, rho);
    }
    if (left < (s->warm.is_leaping ? LEAP_FALL : FIRST_LEAP_FALL) * size + tol) {
        if (scp_differentiate(&s->model, &s->point, s->sigma)) return 1;
        scp_differentiate(&s->model, &s->warm.point, s->warm.sigma);
    }
    go_back(s);
    scp_set_residual(&s->kkt, s->residual);
    return 0;
}

static int center_after_leap(scp_solver *s) {
    double worth = 0, mu = GAP_PER_ERROR * scp_min(1, s->assessment.certificate.error) * scp_natural_mu(s);
    for (int k = 0; k < s->model.layout.count; k++) worth += fabs(s->sigma[k] * s->residual[k]);
    mu = scp_max(scp_max(mu, GAP_PER_RESIDUAL * worth / s->cones.degree), CONVERGED_START * scp_final_mu(s));
    return scp_start_centered(s, mu, SPLIT_WEIGHT * mean_multiplier(s));
}

static int center_further(scp_solver *s, double mu) {
    const double cold = scp_cold_mu(s);
    if (mu < cold) return scp_start_centered(s, mu, GROWN_SPLIT_WEIGHT * sqrt(mu * cold));
    s->warm.is_cold = s->output->cold_restart = 1;
    return scp_start_cold(s, cold);
}

/* Short steps would fall behind a plant that moves on between solves. */
static int take_whole_step(scp_solver *s, double mu) {
    const double rho = SPLIT_WEIGHT * mean_multiplier(s);
    if (!scp_try_step(s, 1, s->spare.x)) return 0;
    scp_accept_trial(s);
    scp_combine(s->model.layout.count, s->sigma, 1, s->spare.sigma, s->sigma);
    s->step_length = 1;
    return scp_start_centered(s, mu, rho);
}

/* Expects the affine probe in s->spare. SCP_STEP_OPEN leaves the step to the interior point method. */
SCP_API scp_step_result scp_warm_step(scp_solver *s, const scp_residuals *residuals) {
    scp_warm *warm = &s->warm;
    const double room = scp_room(&s->spare);
    const int is_blocked = !warm->is_cold && residuals->primal > 1e-4 && room < NEEDED_ROOM;
    int is_centered;
    if ((warm->is_leaping || room > LEAP_ROOM) && s->kkt.shift == 0 && warm->leaps++ < MOST_LEAPS &&
        try_leap(s, residuals)) {
        warm->is_leaping = 1;
        s->step_length = 1;
        s->mu = scp_final_mu(s);
        return SCP_STEP_TAKEN;
    }
    if (s->output->iterations + 1 == s->settings->max_iter && room < LAST_STEP_ROOM &&
        is_nearly_cold(s, residuals->mean_product))
        return take_whole_step(s, residuals->mean_product) ? SCP_STEP_TAKEN : SCP_STEP_FAILED;
    if (!warm->is_leaping && !is_blocked) return SCP_STEP_OPEN;
    s->has_moved = 0;
    is_centered = warm->is_leaping ? center_after_leap(s)
                                   : center_further(s, MU_GROWTH * scp_max(residuals->mean_product, s->mu));
    warm->is_leaping = 0;
    s->step_length = 0;
    return is_centered ? SCP_STARTED_ANEW : SCP_STEP_FAILED;
}

/* A solve that a budget cut short has left larger products, and this one goes on from those. */
SCP_API scp_status scp_start_warm(scp_solver *s) {
    const double products = fabs(scp_dot(s->cones.dim, s->point.G, s->sigma)) / scp_max(1, s->cones.degree);
    const scp_status status = scp_assess(s);
    if (status != SCP_RUNNING) return status;
    s->warm.is_cold = is_nearly_cold(s, products);
    s->warm.is_leaping = s->cones.degree && products < CONVERGED_START * scp_final_mu(s);
    return scp_start_centered(s, scp_max(products, scp_final_mu(s)), SPLIT_WEIGHT * mean_multiplier(s)) ? SCP_RUNNING
                                                                                                        : SCP_STALLED;
}
