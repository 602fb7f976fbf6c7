/* The interior point method's directions: an affine probe, the mu that it suggests, and correctors. */
#include "solver.h"

/* Weights of trace(z) beside the barrier, which keep z within about their inverse. In restoration no
 * objective holds curved rows back, while a proof for affine ones may lie far out. */
#define DAMPING 1e-5
#define CURVED_DAMPING 1e-4
#define RESTORING_DAMPING 0.5
/* A step may be this many times the size of x. */
#define REACH 100
/* Below this error, steps need the exact Hessian to converge fast. */
#define EXACT_BELOW 1e-4

/* The mu at which the central point's gap passes the certificate and needs no polish. Less would only cost accuracy. */
static double mu_for_tolerance(const scp_solver *s) {
    const double polished = scp_user_tolerance(s) * scp_max(s->model.objective_scale, fabs(s->point.f));
    return 0.3 * scp_min(s->settings->tol * s->assessment.objective_size, polished) / scp_max(1, s->cones.degree);
}

SCP_API double scp_final_mu(const scp_solver *s) { return mu_for_tolerance(s) / scp_max(1, s->damping.excess); }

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

/* The damping must not show in the stationarity at the final mu, so it is weakened. In a bilinear inequality its force
 * grows with z, and weakening it would let z run off; there the final mu falls first. */
static void update_damping(scp_solver *s) {
    const double scale = scp_min(s->assessment.objective_size, 1);
    const int is_curved = s->model.has_curved_cones;
    const double weight = s->settings->one_subproblem                                 ? 0
                          : is_curved                                                 ? CURVED_DAMPING
                          : s->phase == SCP_RESTORATION && !scp_is_affine(s->problem) ? RESTORING_DAMPING
                                                                                      : DAMPING;
    const double allowed = (is_curved ? 0.3 : 0.01) * s->settings->tol * scale;
    double excess;
    scp_multiplier_force(&s->model, s->cones.identity, s->damping.gradient);
    excess = weight * mu_for_tolerance(s) * scp_max(1, scp_largest(s->problem->n, s->damping.gradient)) / allowed;
    if (s->phase == SCP_RESTORATION) excess = 0;
    s->damping.excess = is_curved ? scp_min(excess, 100) : 1;
    s->damping.weight = weight / scp_max(1, excess / scp_max(1, s->damping.excess));
}

/* A softer Hessian takes bolder steps. After a stall, only restoration goes on with it. */
static int may_soften(const scp_solver *s) {
    if (!s->model.has_curved_cones) return 0;
    return s->phase == SCP_RESTORATION || (!s->output->recovered && s->assessment.certificate.error > EXACT_BELOW);
}

/* Factors the Newton matrix and aims at mu, into s->spare. Returns 0 if the matrix has no factor. */
SCP_API int scp_probe(scp_solver *s, double mu) {
    update_damping(s);
    s->kkt.spares_linear = s->phase == SCP_RESTORATION;
    s->kkt.least_shift = s->phase == SCP_RESTORATION ? s->brake * s->mu : 0;
    for (int round = 0; round == 0 || (round == 1 && scp_tame(&s->kkt, s->point.rows, s->gradient, s->spare.x, REACH));
         round++) {
        if (!scp_factor_kkt(&s->kkt, s->point.rows, s->sigma, round == 0 && may_soften(s))) return 0;
        scp_set_residual(&s->kkt, s->residual);
        aim_at(s, mu, NULL, 0, &s->spare);
    }
    scp_find_room(s, &s->spare);
    return 1;
}

/* The mean product after these steps. */
SCP_API double scp_product_along(const scp_solver *s, const scp_direction *direction, double primal, double dual) {
    double product = 0;
    for (int k = 0; k < s->cones.dim; k++)
        product += (s->point.z[k] + primal * direction->z[k]) * (s->sigma[k] + dual * direction->sigma[k]);
    return product / s->cones.degree;
}

static int refine_direction(scp_solver *s, const scp_residuals *residuals, scp_direction *direction) {
    const double final = s->phase == SCP_RESTORATION ? 0 : s->settings->tol * scp_min(1, s->assessment.objective_size);
    const double enough =
        scp_max(1e-3 * scp_max(residuals->dual, residuals->primal), 1e-2 * scp_max(scp_min(1e-3, s->mu), final));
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
        scp_copy(inequalities, s->target, s->scratch_G[0]);
        correct(s, residuals, &s->step, 1, &s->spare);
        if (scp_room(&s->spare) < scp_room(&s->step)) {
            scp_copy(inequalities, s->scratch_G[0], s->target);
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
