/* The one way out of a stall: Algorithm 2 from the current point, on the elastic problem
 *
 *     minimise  mu barrier(z) + sum of t^2 / (2 give)   subject to   G - margin + t e = z,
 *
 * with one t for each equality, row and cone. Affine ones that hold stay hard, so an input stays within its cone. */
#include "solver.h"

/* Equalities give this much less than the rest. Otherwise the cheapest way out is to tear a trajectory apart. */
#define EQUALITY_GIVE 1e-2
/* A constraint that a solution violates by no more than this holds. */
#define HELD_WITHIN 1e-7
/* Evidence of local infeasibility must reach this many times the size of x. */
#define LOCAL_REACH 1e6
/* A subproblem is solved when a step promises this share of the gap. mu then falls, within this range in all. */
#define SOLVED_PROMISE 0.05
#define MU_FALL 0.2
#define MU_RANGE 1e-16
/* A verdict waits until mu has fallen this far, so that its point violates least and is not held off by the barrier. */
#define VERDICT_MU 1e-4
/* A subproblem gets this many steps. Two that use them up and leave the violation level end the attempt, or one if it
 * is convex. */
#define SUBPROBLEM_STEPS 60
/* The brake on the curved variables starts at mu. It loosens after a step this long, and tightens after a shorter. */
#define LONG_STEP 0.5
#define BRAKE_FALL 3
#define BRAKE_RISE 2

/* Affine cones may be asked, stiffly, for a margin. f then joins in to keep them bounded, and fades faster than mu. */
#define MARGIN_GIVE 1e-4
#define MARGIN_BRAKE 1e-3
#define MARGIN_MU_FALL 0.4
#define OBJECTIVE_FADE 0.3
#define MARGIN_STEPS 15

/* The G by which a constraint holds. A warm start's own point tells which limits a controller must keep. */
static const double *deciding_values(scp_solver *s) {
    if (!s->input->multipliers || !scp_try_step(s, 1, scp_way_to(s, s->input->x0))) return s->point.G;
    scp_combine(s->cones.dim, s->trial.G, HELD_WITHIN, s->cones.identity, s->trial.G);
    return s->trial.G;
}

/* Sets z and sigma as the elastic problem would have them at this x. */
static int start_elastic(scp_solver *s, double give, double margin) {
    const scp_layout *layout = &s->model.layout;
    const int n = s->problem->n, *is_curved = s->model.is_curved_row;
    const double *held = deciding_values(s);
    double *z = s->point.z, *G = s->point.G, *gives = s->kkt.give;
    scp_copy(layout->count, G, z);
    scp_fill(layout->count, 0, s->margin);
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        const int is_affine = !is_curved[layout->row[f.start] - n];
        const double least = f.cone->least_eigenvalue(&f.block, G + f.start), wanted = is_affine ? margin : 0;
        const double own = wanted > 0 ? MARGIN_GIVE * give : give;
        const int is_hard = is_affine && margin == 0 && f.cone->least_eigenvalue(&f.block, held + f.start) > 0;
        f.cone->shift(&f.block, scp_smooth_plus(least - wanted, own * s->mu) - least, z + f.start);
        f.cone->shift(&f.block, wanted, s->margin + f.start);
        scp_fill(f.block.dim, is_hard ? 0 : own, gives + f.start);
    }
    for (int k = layout->first_bound; k < s->cones.dim; k++) {
        gives[k] = k < layout->first_row_bound || (held[k] > 0 && !is_curved[layout->row[k] - n]) ? 0 : give;
        z[k] = scp_smooth_plus(G[k], give * s->mu);
    }
    for (int k = s->cones.dim; k < layout->count; k++) {
        gives[k] = EQUALITY_GIVE * give;
        z[k] = 0;
        s->sigma[k] = -G[k] / give;
    }
    if (!scp_scale_cones(&s->cones, z, s->cones.identity, s->center)) return 0;
    for (int k = 0; k < s->cones.dim; k++) {
        s->sigma[k] = s->mu * s->center[k];
        if (k >= layout->first_bound && k < layout->first_row_bound) z[k] = scp_max(G[k], 1e-100);
        else if (gives[k] == 0 && held == G) z[k] = G[k];
    }
    return scp_differentiate(&s->model, &s->point, s->sigma);
}

static void set_objective_share(scp_solver *s, double share) {
    s->model.objective_share = share;
    scp_scale_derivatives(&s->model, 1);
}

/* Affine constraints need a proof. Curved ones need a violation that shows in the user's units too. */
static int is_infeasible(scp_solver *s) {
    scp_assessment *a = &s->assessment;
    if (s->progress.was_feasible || !(scp_reach_of_evidence(a, &s->point) > LOCAL_REACH)) return 0;
    if (scp_is_affine(s->problem)) return scp_prove_infeasibility(a, &s->point);
    return scp_max(a->certificate.equality_violation, a->certificate.cone_violation) > s->settings->tol;
}

static scp_status descend(scp_solver *s, double target, int has_margin) {
    const double least_mu = MU_RANGE * s->mu, verdict_mu = VERDICT_MU * s->mu, first_brake = s->brake;
    const double mu_fall = has_margin ? MARGIN_MU_FALL : MU_FALL;
    const int most_steps = has_margin ? MARGIN_STEPS : SUBPROBLEM_STEPS;
    double violation = INFINITY;
    scp_filter filter = scp_new_filter(s);
    for (int steps = 0, at_mu = 0, level = 0;; steps++, s->output->iterations++) {
        const scp_status status = scp_assess(s);
        const scp_residuals residuals = scp_measure_residuals(s);
        int has_stepped;
        if (status != SCP_RUNNING) return status;
        if (steps &&
            (s->assessment.infeasibility <= s->settings->tol || scp_largest_violation(s, s->point.G) <= target))
            return SCP_RUNNING;
        if (s->mu < verdict_mu && (!s->input->multipliers || residuals.primal < HELD_WITHIN) && is_infeasible(s))
            return SCP_INFEASIBLE;
        if (s->mu < least_mu || level > !scp_is_affine(s->problem) || !scp_weigh_cones(s) || !scp_probe(s, s->mu))
            return SCP_STALLED;
        scp_find_plain_step(s, &residuals, 1);
        has_stepped = scp_filter_search(s, &filter, SCP_BACKTRACK);
        if (!has_margin)
            s->brake = has_stepped && s->step_length > LONG_STEP ? s->brake / BRAKE_FALL
                                                                 : scp_min(first_brake, BRAKE_RISE * s->brake);
        if (has_stepped && ++at_mu <= most_steps &&
            (filter.promise > SOLVED_PROMISE * s->mu * scp_max(1, s->cones.degree) || s->step_length < SCP_SHORT_STEP ||
             s->kkt.shift > s->kkt.least_shift))
            continue;
        level += at_mu > most_steps && scp_largest_violation(s, s->point.G) > SCP_REAL_FALL * violation;
        violation = scp_largest_violation(s, s->point.G);
        s->mu *= mu_fall;
        set_objective_share(s, s->model.objective_share * mu_fall * OBJECTIVE_FADE);
        at_mu = 0;
    }
}

/* The gap at first equals what the violation costs, so that the start is near the central path and not in a corner. */
static double first_elastic_mu(scp_solver *s, double give) {
    const int dim = s->cones.dim, equalities = s->model.layout.count - dim;
    const double *G = s->point.G, *h = G + dim;
    const double of_equalities = scp_dot(equalities, h, h) / (2 * EQUALITY_GIVE * give);
    double *outside = s->scratch_G[0], of_cones;
    scp_project(&s->cones, G, 0, outside);
    scp_combine(dim, G, -1, outside, outside);
    of_cones = scp_max(give, scp_dot(dim, outside, outside) / give);
    return (of_cones + of_equalities) / scp_max(1, s->cones.degree);
}

/* Gives SCP_RUNNING once the violation has fallen to the share `depth`. */
SCP_API scp_status scp_restore(scp_solver *s, double depth, double margin) {
    const double violation = scp_max(scp_largest_violation(s, s->point.G), s->settings->tol), give = violation + margin;
    scp_status status = SCP_STALLED;
    s->phase = SCP_RESTORATION;
    s->cones.may_turn = 0;
    s->mu = margin > 0 ? give : first_elastic_mu(s, give);
    s->rho = 1 / give;
    s->brake = !s->cones.degree || scp_is_affine(s->problem) ? 0 : margin > 0 ? MARGIN_BRAKE : 1;
    scp_reset_kkt(&s->kkt);
    set_objective_share(s, margin > 0);
    if (start_elastic(s, give, margin)) status = descend(s, depth * violation, margin > 0);
    set_objective_share(s, 1);
    return status;
}
