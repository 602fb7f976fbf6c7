/* The interior point method's directions: an affine probe, the mu that it suggests, and correctors. */
#include "solver.h"

#define DAMPING 1e-5
#define CURVED_DAMPING 1e-4
#define REACH 100

/* The mu at which the central point's gap passes the certificate. Going lower would only cost accuracy. */
static double mu_for_tolerance(const scp_solver *s) {
    const double gap = s->settings->tol * s->assessment.fine_product_scale * s->model.objective_scale;
    return 0.3 * gap / scp_max(1, s->cones.degree);
}

SCP_API double scp_final_mu(const scp_solver *s) { return mu_for_tolerance(s) / scp_max(1, s->damping.excess); }

/* The Newton direction to the central point for mu, with `share` of the second-order term of `earlier`, if any. */
static void aim_at(scp_solver *s, double mu, const scp_direction *earlier, double share, scp_direction *out) {
    if (earlier) scp_second_order_terms(&s->cones, earlier, s->target);
    for (int k = 0; k < s->cones.dim; k++)
        s->target[k] = mu * s->center[k] - s->sigma[k] - (earlier ? share * s->target[k] : 0);
    scp_combine(s->problem->n, s->assessment.lagrangian_gradient, -mu * s->damping.weight, s->damping.gradient,
                s->gradient);
    scp_solve_kkt(&s->kkt, s->gradient, s->target, out);
}

/* The damping must not show in the stationarity at the final mu, so it is weakened. In a bilinear inequality its force
 * grows with z, and weakening it would let z run off; there the final mu falls first. */
static void update_damping(scp_solver *s) {
    const double scale = scp_clamp(s->assessment.gradient_scale * s->model.objective_scale, 1e-3, 1);
    const int is_curved = s->model.has_curved_cones;
    const double weight = s->settings->one_subproblem ? 0 : is_curved ? CURVED_DAMPING : DAMPING;
    const double allowed = (is_curved ? 0.3 : 0.01) * s->settings->tol * scale;
    double excess;
    scp_multiplier_force(&s->model, s->cones.identity, s->damping.gradient);
    excess = weight * mu_for_tolerance(s) * scp_max(1, scp_largest(s->problem->n, s->damping.gradient)) / allowed;
    s->damping.excess = is_curved ? scp_min(excess, 100) : 1;
    s->damping.weight = weight / scp_max(1, excess / scp_max(1, s->damping.excess));
}

/* Factors the Newton matrix and aims at mu, into s->spare. Returns 0 if the matrix has no factor. */
SCP_API int scp_probe(scp_solver *s, double mu) {
    update_damping(s);
    s->kkt.least_shift = 0;
    for (int round = 0; round == 0 || (round == 1 && scp_tame(&s->kkt, s->point.rows, s->gradient, s->spare.x, REACH));
         round++) {
        if (!scp_factor_kkt(&s->kkt, s->point.rows, s->sigma)) return 0;
        scp_set_residual(&s->kkt, s->residual);
        aim_at(s, mu, NULL, 0, &s->spare);
    }
    scp_find_room(s, &s->spare);
    return 1;
}

/* Mehrotra's choice: the further the affine probe gets, the more mu falls. */
SCP_API double scp_mu_from_probe(const scp_solver *s, const scp_residuals *residuals) {
    const scp_direction *probe = &s->spare;
    const double primal = scp_min(1, probe->primal_room), dual = scp_min(1, probe->dual_room), room = scp_room(probe);
    double product = 0, mu = residuals->mean_product;
    for (int k = 0; k < s->cones.dim; k++)
        product += (s->point.z[k] + primal * probe->z[k]) * (s->sigma[k] + dual * probe->sigma[k]);
    mu *= pow(scp_clamp(product / s->cones.degree / mu, 0, 1), scp_max(1, 3 * room * room));
    if (!scp_is_quadratic_program(s->problem) || s->kkt.shift > 0) {
        /* A barrier that vanishes before the other residuals leaves the iterates stuck on the boundary. */
        const double lag = 1e-2 * scp_max(residuals->primal, 0.1 * residuals->dual);
        mu = scp_max(mu, scp_min(lag, 0.5 * residuals->mean_product));
    }
    return scp_max(mu, scp_final_mu(s));
}

static int refine_direction(scp_solver *s, const scp_residuals *residuals, scp_direction *direction) {
    const double enough = scp_max(1e-3 * scp_max(residuals->dual, residuals->primal),
                                  1e-2 * scp_max(scp_min(1e-3, s->mu), s->settings->tol));
    return scp_refine(&s->kkt, s->gradient, s->target, residuals->needs_all_digits ? 0 : enough, direction);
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

/* Feeds each direction's second-order term into the next, starting from the probe's. This lengthens steps, and near
 * the end it centres them, which is what makes the Jordan product as small as the gap. */
SCP_API void scp_find_corrected_step(scp_solver *s, const scp_residuals *residuals) {
    const int inequalities = s->cones.dim;
    const int rounds = scp_is_quadratic_program(s->problem) && s->mu > 100 * scp_final_mu(s) ? 1 : 2;
    const double probe_room = scp_room(&s->spare);
    correct(s, residuals, &s->spare, probe_room < 0.1 ? probe_room : 1, &s->step);
    for (int round = 0; round < rounds; round++) {
        scp_copy(inequalities, s->target, s->scratch_G);
        correct(s, residuals, &s->step, 1, &s->spare);
        if (scp_room(&s->spare) < scp_room(&s->step)) {
            scp_copy(inequalities, s->scratch_G, s->target);
            break;
        }
        swap_directions(s);
    }
    if (!residuals->needs_all_digits && refine_direction(s, residuals, &s->step)) scp_find_room(s, &s->step);
}

/* The Newton step for subproblem (16) at s->mu, which the probe already is if it aimed there. */
SCP_API void scp_find_plain_step(scp_solver *s, const scp_residuals *residuals, int from_probe) {
    if (from_probe) swap_directions(s);
    else aim_at(s, s->mu, NULL, 0, &s->step);
    if (refine_direction(s, residuals, &s->step) || !from_probe) scp_find_room(s, &s->step);
}
