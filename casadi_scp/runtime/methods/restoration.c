/* The one way out of a stall: Algorithm 2 from the current point, on the elastic problem
 *
 *     minimise  mu barrier(z) + sum of t^2 / (2 give)   subject to   G - margin + t e = z,
 *
 * with one t for each equality, row and cone. Affine ones that hold stay hard, so an input stays within its cone. */
#include "solver.h"

/* Equalities give this much less than the rest. Otherwise the cheapest way out is to tear a trajectory apart. */
#define EQUALITY_GIVE 1e-2
/* The first attempt hands back at this share of the violation, and each that gains nothing goes as much deeper. */
#define DEPTH 0.1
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
/* Algorithm 2 resumes with a gap of this share of the objective. */
#define RESUMED_GAP 0.1
/* Each attempt starts this share of a unit away from the bounds on x, which a stalled run may have all but reached. */
#define RESUMED_MARGIN 1e-4

/* The violation of a bilinear inequality has false minima where one factor vanishes. So there, affine
 * cones are asked, stiffly, for a margin that dwarfs the constant terms. f then joins in to keep the factor bounded,
 * and fades faster than mu. */
#define MARGIN_SIZE 300
#define MARGIN_GIVE 1e-4
#define MARGIN_BRAKE 1e-3
#define MARGIN_MU_FALL 0.4
#define OBJECTIVE_FADE 0.3
#define MARGIN_STEPS 15
/* Attempts in a row that gain nothing. */
#define MARGIN_ATTEMPTS 6
#define PLAIN_ATTEMPTS 5
#define AFFINE_ATTEMPTS 2
#define FINISHING_ATTEMPTS 2 /* once the problem is almost solved */
/* Of a variable's size: enough to leave a saddle, and then enough to leave a basin. */
#define SMALL_NUDGE 1e-2
#define LARGE_NUDGE 0.3

static double largest_violation(scp_solver *s) {
    const int dim = s->cones.dim;
    return scp_max(-scp_least_eigenvalue(&s->cones, s->point.G),
                   scp_largest(s->model.layout.count - dim, s->point.G + dim));
}

/* The step to a point that is given in the user's units. */
static const double *way_to(scp_solver *s, const double *x) {
    for (int j = 0; j < s->problem->n; j++) s->scratch_x[j] = x[j] * s->model.row_scale[j] - s->point.rows[j];
    return s->scratch_x;
}

/* The G by which a constraint holds. A warm start's own point tells which limits a controller must keep. */
static const double *deciding_values(scp_solver *s) {
    if (!s->input->multipliers || !scp_try_step(s, 1, way_to(s, s->input->x0))) return s->point.G;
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
    scp_fill(layout->count, 0, s->restoration.margin);
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        const int is_affine = !is_curved[layout->row[f.start] - n];
        const double least = f.cone->least_eigenvalue(&f.block, G + f.start), wanted = is_affine ? margin : 0;
        const double own = wanted > 0 ? MARGIN_GIVE * give : give;
        const int is_hard = is_affine && margin == 0 && f.cone->least_eigenvalue(&f.block, held + f.start) > 0;
        f.cone->shift(&f.block, scp_smooth_plus(least - wanted, own * s->mu) - least, z + f.start);
        f.cone->shift(&f.block, wanted, s->restoration.margin + f.start);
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

static int is_infeasible(scp_solver *s) {
    if (s->progress.was_feasible || !(scp_reach_of_evidence(&s->assessment, &s->point) > LOCAL_REACH)) return 0;
    return !scp_is_affine(s->problem) || scp_prove_infeasibility(&s->assessment, &s->point);
}

static scp_status descend(scp_solver *s, double target, double mu_fall, int most_steps) {
    const double least_mu = MU_RANGE * s->mu, verdict_mu = VERDICT_MU * s->mu;
    double violation = INFINITY;
    scp_filter filter = scp_new_filter(s);
    for (int steps = 0, at_mu = 0, level = 0;; steps++, s->output->iterations++) {
        const scp_status status = scp_assess(s);
        const scp_residuals residuals = scp_measure_residuals(s);
        if (status != SCP_RUNNING) return status;
        if (steps && (s->assessment.infeasibility <= s->settings->tol || largest_violation(s) <= target))
            return SCP_RUNNING;
        if (s->mu < verdict_mu && (!s->input->multipliers || residuals.primal < HELD_WITHIN) && is_infeasible(s))
            return SCP_INFEASIBLE;
        if (s->mu < least_mu || level > !scp_is_affine(s->problem) || !scp_weigh_cones(s) || !scp_probe(s, s->mu))
            return SCP_STALLED;
        scp_find_plain_step(s, &residuals, 1);
        if (scp_filter_search(s, &filter, SCP_BACKTRACK) && ++at_mu <= most_steps &&
            (filter.promise > SOLVED_PROMISE * s->mu * scp_max(1, s->cones.degree) || s->step_length < 0.3 ||
             s->kkt.shift > s->kkt.least_shift))
            continue;
        level += at_mu > most_steps && largest_violation(s) > 0.9 * violation;
        violation = largest_violation(s);
        s->mu *= mu_fall;
        set_objective_share(s, s->model.objective_share * mu_fall * OBJECTIVE_FADE);
        at_mu = 0;
    }
}

/* Gives SCP_RUNNING once the violation has fallen to the share `depth`. */
SCP_API scp_status scp_restore(scp_solver *s, double depth, double margin) {
    const double violation = scp_max(largest_violation(s), s->settings->tol), give = violation + margin;
    const double mu_fall = margin > 0 ? MARGIN_MU_FALL : MU_FALL;
    scp_status status = SCP_STALLED;
    s->phase = SCP_RESTORATION;
    s->mu = margin > 0 ? give : give / scp_max(1, s->cones.degree);
    s->rho = 1 / give;
    s->restoration.brake = !s->cones.degree || scp_is_affine(s->problem) ? 0 : margin > 0 ? MARGIN_BRAKE : 1;
    scp_reset_kkt(&s->kkt);
    set_objective_share(s, margin > 0);
    if (start_elastic(s, give, margin))
        status = descend(s, depth * violation, mu_fall, margin > 0 ? MARGIN_STEPS : SUBPROBLEM_STEPS);
    set_objective_share(s, 1);
    return status;
}

static int has_matrix(const scp_solver *s, int is_curved) {
    const scp_problem *problem = s->problem;
    for (int b = 0; b < problem->n_blocks; b++) {
        const int head = problem->block_row[problem->block_start[b]];
        if (problem->block_kind[b] != SCP_SECOND_ORDER && s->model.is_curved_row[head] == is_curved) return 1;
    }
    return 0;
}

/* One attempt. Restoration is skipped at a feasible point, unless a margin is asked for. */
static scp_status restore_and_resume(scp_solver *s, double depth, double margin) {
    scp_status status = SCP_RUNNING;
    scp_move_inside(s, RESUMED_MARGIN);
    if (margin == 0 && !scp_rescale_rows(s)) return SCP_STALLED;
    if (margin > 0 || s->assessment.infeasibility > scp_user_tolerance(s)) status = scp_restore(s, depth, margin);
    if (status != SCP_RUNNING) return status;
    return scp_start_cold(s, RESUMED_GAP * scp_natural_mu(s)) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_STALLED;
}

/* Makes attempts for as long as they lead to better points. */
SCP_API scp_status scp_recover(scp_solver *s) {
    const int is_affine = scp_is_affine(s->problem), is_bilinear = has_matrix(s, 0) && has_matrix(s, 1);
    const int attempts = is_affine ? AFFINE_ATTEMPTS : is_bilinear ? MARGIN_ATTEMPTS + 1 : PLAIN_ATTEMPTS;
    /* There, an error that stops just short is due to the cones' geometry, and another run would end alike. */
    const int is_conic_program =
        scp_is_quadratic_program(s->problem) && s->problem->n_blocks && s->settings->method == SCP_IPM;
    const int needed_verdicts = is_affine ? 1 : s->input->multipliers ? 2 : 3;
    scp_status status = SCP_STALLED;
    for (int round = 0, idle = 0, verdicts = 0; status == SCP_STALLED && idle < attempts && verdicts < needed_verdicts;
         round++) {
        const scp_merit before = s->progress.best;
        const int is_tried = idle >= FINISHING_ATTEMPTS || s->settings->acceptable_tol > 0 || is_conic_program;
        const int with_margin =
            is_bilinear && idle < MARGIN_ATTEMPTS && (round || s->assessment.infeasibility > scp_user_tolerance(s));
        if (before.error <= (is_tried ? scp_almost_tolerance(s) : s->settings->tol)) break;
        s->output->recovered = 1;
        if (verdicts) {
            scp_nudge(s, verdicts % 2 ? LARGE_NUDGE : -LARGE_NUDGE, 0); /* to both sides of an inflection */
        } else if (round) {
            if (idle && !with_margin) scp_move(s, way_to(s, s->output->x));
            if (!is_affine) scp_nudge(s, idle > !with_margin ? LARGE_NUDGE * pow(3, idle - 1) : SMALL_NUDGE, round);
        }
        status = with_margin ? restore_and_resume(s, 0, MARGIN_SIZE) : restore_and_resume(s, pow(DEPTH, 1 + idle), 0);
        if (status == SCP_INFEASIBLE) { /* unless it is proved, it may be a saddle */
            if (s->progress.holding < SCP_WITNESS || s->assessment.infeasibility < 0.5 * before.infeasibility)
                scp_keep_point(s, SCP_WITNESS);
            verdicts += !with_margin;
            status = SCP_STALLED;
        }
        idle = scp_is_much_better(s, s->progress.best, before) ? 0 : idle + 1;
    }
    return status == SCP_STALLED && s->progress.holding == SCP_WITNESS ? SCP_INFEASIBLE : status;
}
