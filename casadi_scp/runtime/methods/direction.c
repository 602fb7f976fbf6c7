/* The interior point method's directions: an affine probe, the mu that it suggests, and correctors. */
#include "solver.h"

/* Weights of trace(z) beside the barrier, which keep z within about their inverse. The first loosens as x grows. The
 * second is for curved cones, where it must not, or a factor of a bilinear inequality runs off. */
#define DAMPING 1e-5
#define CURVED_DAMPING 3e-4
/* A step may be this many times the extent of x. */
#define REACH 100
/* Below this error, steps need the exact Hessian to converge fast. */
#define EXACT_BELOW 1e-4
/* While other residuals are too large, the final mu may lie this far below what complementarity alone would need. */
#define MOST_UNDERSHOOT 1e-3
/* The final mu is this share of the largest that would pass the certificate. */
#define FINAL_SHARE 0.3
/* Bounds block a step that has less room than this. Up to so many correctors then widen it. */
#define NARROW_ROOM 0.3
enum { SECOND_ORDER_CORRECTORS = 3, WIDENING_CORRECTORS = 4 };

/* The mu at which the central point passes the certificate. Less would only cost accuracy. But in a degenerate problem
 * the other residuals fall with mu too, so it goes lower while they alone are left and the steps are Newton's. */
SCP_API double scp_final_mu(const scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    const double tol = s->settings->tol, mu = FINAL_SHARE * scp_passing_mu(a, tol, scp_aimed_size(s));
    if (s->kkt.shift > 0 || a->inequality_gap > tol * a->objective_size) return mu;
    return a->error_of_sums <= tol ? mu : scp_clamp(s->mu * tol / a->error_of_sums, MOST_UNDERSHOOT * mu, mu);
}

SCP_API scp_residuals scp_measure_residuals(scp_solver *s) {
    const int n = s->problem->n, count = s->model.layout.count;
    scp_residuals residuals = {0, 0, 0, 0};
    scp_find_residual(s, &s->point, s->residual);
    scp_copy(n, s->assessment.lagrangian_gradient, s->dual_residual);
    if (s->phase == SCP_RESTORATION) {
        scp_add_elastic_part(&s->kkt, s->sigma, s->residual);
        for (int j = 0; j < n; j++) s->dual_residual[j] = s->model.objective_share * s->model.gradient[j];
        scp_add_force(&s->model, s->sigma, s->dual_residual, s->dual_residual);
        for (int j = 0; j < n; j++) s->dual_residual[j] *= !s->kkt.pinned[j];
    }
    residuals.dual = scp_largest(n, s->dual_residual);
    residuals.primal = scp_largest(count, s->residual);
    if (s->cones.degree) residuals.mean_product = scp_dot(s->cones.dim, s->point.z, s->sigma) / s->cones.degree;
    return residuals;
}

/* The Newton direction to the central point for mu, with `share` of the second-order term of `earlier`, if any. */
static void aim_at(scp_solver *s, double mu, const scp_direction *earlier, double share, scp_direction *out) {
    if (earlier) scp_second_order_terms(&s->cones, earlier, s->target);
    for (int k = 0; k < s->cones.dim; k++)
        s->target[k] = mu * s->center[k] - s->sigma[k] - (earlier ? share * s->target[k] : 0);
    scp_combine(s->problem->n, s->dual_residual, -mu * s->damping.weight, s->damping.gradient, s->gradient);
    scp_solve_kkt(&s->kkt, s->gradient, s->target, out);
}

static void update_damping(scp_solver *s) {
    const double weight = s->model.has_curved_cones ? CURVED_DAMPING : DAMPING / s->typical_extent;
    s->damping.weight = s->settings->one_subproblem ? 0 : weight;
    scp_multiplier_force(&s->model, s->cones.identity, s->damping.gradient);
}

/* A softer Hessian takes bolder steps. After a stall, only restoration goes on with it. */
static int may_soften(const scp_solver *s) {
    if (!s->model.has_curved_cones) return 0;
    return s->phase == SCP_RESTORATION || (!s->output->recovered && s->assessment.certificate.error > EXACT_BELOW);
}

static int factor_and_aim(scp_solver *s, double mu, int with_softening) {
    if (!scp_factor_kkt(&s->kkt, s->point.rows, s->sigma, with_softening)) return 0;
    scp_set_residual(&s->kkt, s->residual);
    aim_at(s, mu, NULL, 0, &s->spare);
    scp_find_room(s, &s->spare);
    return 1;
}

/* Factors the Newton matrix and aims at mu, into s->spare. Returns 0 if the matrix has no factor. */
SCP_API int scp_probe(scp_solver *s, double mu) {
    update_damping(s);
    s->kkt.spares_linear = s->phase == SCP_RESTORATION;
    s->kkt.least_shift = s->phase == SCP_RESTORATION ? s->brake * s->mu : 0;
    if (!factor_and_aim(s, mu, may_soften(s))) return 0;
    if (!scp_tame(&s->kkt, s->point.rows, s->gradient, s->spare.x, s->spare.primal_room, REACH)) return 1;
    return factor_and_aim(s, mu, 0);
}

/* A direction need only be accurate beside the residuals that it is to remove, and beside mu. */
static int refine_direction(scp_solver *s, const scp_residuals *residuals, scp_direction *direction) {
    const double final = s->phase == SCP_RESTORATION ? 0 : s->settings->tol * scp_min(1, scp_aimed_size(s));
    const double beside_residuals = 1e-3 * scp_max(residuals->dual, residuals->primal);
    const double beside_mu = 1e-2 * scp_max(scp_min(1e-3, s->mu), final);
    const double enough = residuals->needs_all_digits ? 0 : scp_max(beside_residuals, beside_mu);
    return scp_refine(&s->kkt, s->gradient, s->target, enough, direction);
}

static void swap_directions(scp_solver *s) {
    const scp_direction held = s->step;
    s->step = s->spare;
    s->spare = held;
}

static void correct(scp_solver *s, const scp_residuals *residuals, const scp_direction *earlier, double share,
                    scp_direction *out) {
    aim_at(s, s->mu, earlier, share, out);
    if (residuals->needs_all_digits) refine_direction(s, residuals, out);
    scp_find_room(s, out);
}

SCP_API int scp_is_blocked_by_bounds(const scp_solver *s, const scp_direction *direction) {
    for (int k = s->model.layout.first_bound; k < s->cones.dim && direction->primal_room < NARROW_ROOM; k++)
        if (s->point.z[k] + NARROW_ROOM * direction->z[k] < 0) return 1;
    return 0;
}

static double both_rooms(const scp_direction *direction) {
    return scp_min(1, direction->primal_room) * scp_min(1, direction->dual_room);
}

/* Gondzio's correctors. Among thousands of bounds, a few always block the step, and others take their place at the
 * next. So look at a step about twice as long, and move the products that it would leave far from mu back towards it.
 */
static void widen_step(scp_solver *s) {
    const int dim = s->cones.dim;
    double *earlier_target = s->scratch_G[0];
    for (int round = 0; round < WIDENING_CORRECTORS && scp_is_blocked_by_bounds(s, &s->step); round++) {
        const double primal = scp_min(1, 2 * s->step.primal_room + 0.1), dual = scp_min(1, 2 * s->step.dual_room + 0.1);
        scp_copy(dim, s->target, earlier_target);
        for (int k = s->model.layout.first_bound; k < dim; k++) {
            const double product = (s->point.z[k] + primal * s->step.z[k]) * (s->sigma[k] + dual * s->step.sigma[k]);
            const double wanted = scp_clamp(product, 0.1 * s->mu, 10 * s->mu);
            s->target[k] += scp_max(wanted - product, -10 * s->mu) / s->point.z[k];
        }
        scp_solve_kkt(&s->kkt, s->gradient, s->target, &s->spare);
        scp_find_room(s, &s->spare);
        if (both_rooms(&s->spare) < 1.02 * both_rooms(&s->step)) {
            scp_copy(dim, earlier_target, s->target);
            return;
        }
        swap_directions(s);
    }
}

/* From a probe that aimed at s->mu. */
SCP_API void scp_find_widened_step(scp_solver *s, const scp_residuals *residuals) {
    swap_directions(s);
    widen_step(s);
    if (refine_direction(s, residuals, &s->step)) scp_find_room(s, &s->step);
}

/* The room of a corrected direction, or zero if it would not get the products halfway to mu. In a block that is far off
 * centre, the second-order term can cancel the whole step, which then has all the room it needs and gains nothing. */
static double useful_room(const scp_solver *s, const scp_direction *direction, double mean_product) {
    const double room = scp_room(direction), halfway = mean_product - 0.5 * room * (mean_product - s->mu);
    if (!s->problem->n_blocks || s->mu > mean_product / 2) return room;
    return scp_mean_product_after(&s->cones, s->point.z, s->sigma, direction) > halfway ? 0 : room;
}

/* Feeds each direction's second-order term into the next, starting from the probe's. This lengthens steps, and near
 * the end it centres them, which is what makes the Jordan product as small as the gap. A round without useful room
 * has begun to diverge, and is dropped. */
SCP_API void scp_find_corrected_step(scp_solver *s, const scp_residuals *residuals) {
    const int inequalities = s->cones.dim;
    const double probe_room = scp_room(&s->spare);
    double room;
    correct(s, residuals, &s->spare, probe_room < 0.1 ? probe_room : 1, &s->step);
    room = useful_room(s, &s->step, residuals->mean_product);
    for (int round = 1; round < SECOND_ORDER_CORRECTORS; round++) {
        const double earlier_room = room;
        scp_copy(inequalities, s->target, s->scratch_G[0]);
        correct(s, residuals, &s->step, 1, &s->spare);
        room = useful_room(s, &s->spare, residuals->mean_product);
        if (room == 0 || room < earlier_room) {
            scp_copy(inequalities, s->scratch_G[0], s->target);
            break;
        }
        swap_directions(s);
    }
    widen_step(s);
    if (!residuals->needs_all_digits && refine_direction(s, residuals, &s->step)) scp_find_room(s, &s->step);
}

/* The Newton step for subproblem (16) at s->mu, which the probe already is if it aimed there. */
SCP_API void scp_find_plain_step(scp_solver *s, const scp_residuals *residuals, int from_probe) {
    if (from_probe) swap_directions(s);
    else aim_at(s, s->mu, NULL, 0, &s->step);
    if (refine_direction(s, residuals, &s->step) || !from_probe) scp_find_room(s, &s->step);
}
