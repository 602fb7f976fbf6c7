/* The interior point method's directions: an affine probe, the mu that it suggests, and correctors. */
#include "solver.h"

/* Weights of trace(z) beside the barrier, which keep z within about their inverse. A bilinear inequality needs more, or
 * one of its factors runs off. */
#define DAMPING 1e-5
#define CURVED_DAMPING 1e-4
/* A step may be this many times the extent of x. */
#define REACH 100
/* Below this error, steps need the exact Hessian to converge fast. */
#define EXACT_BELOW 1e-4
/* While other residuals are too large, the final mu may lie this far below what complementarity alone would need. */
#define MOST_UNDERSHOOT 1e-3
enum { CORRECTORS = 3 };

/* The mu at which the central point passes the certificate. Less would only cost accuracy. */
SCP_API double scp_final_mu(const scp_solver *s) {
    const scp_assessment *a = &s->assessment;
    const double passing = scp_passing_mu(a, s->settings->tol);
    return 0.3 * passing * scp_clamp(s->settings->tol / a->error_of_sums, MOST_UNDERSHOOT, 1);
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
    s->damping.weight = s->settings->one_subproblem ? 0 : s->model.has_curved_cones ? CURVED_DAMPING : DAMPING;
    scp_multiplier_force(&s->model, s->cones.identity, s->damping.gradient);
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

/* A direction need only be accurate beside the residuals that it is to remove, and beside mu. */
static int refine_direction(scp_solver *s, const scp_residuals *residuals, scp_direction *direction) {
    const double final = s->phase == SCP_RESTORATION ? 0 : s->settings->tol * scp_min(1, s->assessment.objective_size);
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

/* Feeds each direction's second-order term into the next, starting from the probe's. This lengthens steps, and near
 * the end it centres them, which is what makes the Jordan product as small as the gap. */
SCP_API void scp_find_corrected_step(scp_solver *s, const scp_residuals *residuals) {
    const int inequalities = s->cones.dim;
    const double probe_room = scp_room(&s->spare);
    correct(s, residuals, &s->spare, probe_room < 0.1 ? probe_room : 1, &s->step);
    for (int round = 1; round < CORRECTORS; round++) {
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
