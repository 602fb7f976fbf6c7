/* After a stall: where each attempt at restoration starts, and when to give up. */
#include "solver.h"

/* The first attempt hands back at this share of the violation, and each that gains nothing goes as much deeper. */
#define DEPTH 0.1
/* Algorithm 2 resumes with a gap of this share of the objective. */
#define RESUMED_GAP 0.1
/* The violation of a bilinear inequality has false minima where one factor vanishes. So there, affine cones are asked
 * for a margin that dwarfs the constant terms. */
#define MARGIN_SIZE 300
/* Attempts in a row that gain nothing: in general, and where the problem is convex or almost solved. */
#define MOST_ATTEMPTS 6
#define FEW_ATTEMPTS 2
/* A least violation that is not proved may be a saddle, so a cold solve must end at one this often. */
#define VERDICTS 4
/* A stalled run may have all but reached its bounds. It leaves them by its infeasibility, and at least by this. */
#define LEAST_BOUND_MARGIN 1e-4
/* Of a variable's extent: enough to leave a basin. */
#define LARGE_NUDGE 0.3
/* A run that stalls with a smaller error goes back to the central path, at a gap of this share of the objective. */
#define RECENTRED_BELOW 1e-4
#define RECENTRED_GAP 1e-6

typedef struct {
    int made, idle, verdicts;
} attempt_count;

static int has_matrix(const scp_solver *s, int is_curved) {
    const scp_problem *problem = s->problem;
    for (int b = 0; b < problem->n_blocks; b++) {
        const int head = problem->block_row[problem->block_start[b]];
        if (problem->block_kind[b] != SCP_SECOND_ORDER && s->model.is_curved_row[head] == is_curved) return 1;
    }
    return 0;
}

static int is_bilinear(const scp_solver *s) { return has_matrix(s, 0) && has_matrix(s, 1); }

static int is_worth_an_attempt(const scp_solver *s, attempt_count count) {
    const int is_affine = scp_is_affine(s->problem);
    /* There, an error that stops just short is due to the cones' geometry, and another run would end alike. */
    const int is_semidefinite =
        scp_is_quadratic_program(s->problem) && has_matrix(s, 0) && s->settings->method == SCP_IPM;
    const int is_content = count.idle >= FEW_ATTEMPTS || s->settings->acceptable_tol > 0 || is_semidefinite;
    const int most_verdicts = is_affine ? 1 : s->input->multipliers ? FEW_ATTEMPTS : VERDICTS;
    return s->progress.best.error > (is_content ? scp_almost_tolerance(s) : s->settings->tol) &&
           count.idle < (is_affine ? FEW_ATTEMPTS : MOST_ATTEMPTS) && count.verdicts < most_verdicts;
}

/* After an attempt that gained, the next goes on beside its end. Otherwise it starts beside the best point, and further
 * from it each time. For a margin x0 takes that place, since a stalled run has let the factors grow or vanish. */
static void move_to_start(scp_solver *s, attempt_count count, int with_margin) {
    if (count.verdicts) {
        scp_nudge(s, count.verdicts % 2 ? LARGE_NUDGE : -LARGE_NUDGE, 0); /* to both sides of an inflection */
    } else {
        const double size = count.idle > !with_margin ? LARGE_NUDGE * pow(3, count.idle - 1) : SCP_SMALL_NUDGE;
        if (with_margin && (count.idle || !count.made)) scp_move(s, scp_way_to(s, s->input->x0));
        else if (count.idle) scp_move(s, scp_way_to(s, s->output->x));
        if (count.made) scp_nudge(s, size, count.made);
    }
    scp_move_inside(s, scp_clamp(s->assessment.infeasibility, LEAST_BOUND_MARGIN, SCP_BOUND_MARGIN));
}

static int is_feasible(const scp_solver *s) { return s->assessment.infeasibility <= s->settings->tol; }

/* Restoration is skipped at a feasible point, unless a margin is asked for. */
static scp_status restore_and_resume(scp_solver *s, attempt_count count, int with_margin) {
    scp_status status = SCP_RUNNING;
    if (with_margin) status = scp_restore(s, 0, MARGIN_SIZE);
    else if (!scp_rescale(s)) status = SCP_STALLED;
    else if (!is_feasible(s)) status = scp_restore(s, pow(DEPTH, 1 + count.idle), 0);
    if (status != SCP_RUNNING) return status;
    return scp_start_cold(s, RESUMED_GAP * scp_natural_mu(s)) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_STALLED;
}

/* The fit may have been wrong, or the first steps may have left the basin of x0. */
static scp_status run_in_user_units(scp_solver *s) {
    if (!scp_begin_cold(s, SCP_USER_UNITS) || !scp_start_cold(s, 1)) return SCP_STALLED;
    return scp_interior_point(s, SCP_FROM_GUESS);
}

/* Next to a solution, a stall means that rounding has spoilt the centring. The point and its multipliers are good. */
static scp_status recentre(scp_solver *s) {
    const double enough = s->settings->acceptable_tol > 0 ? scp_almost_tolerance(s) : s->settings->tol;
    const double mu = RECENTRED_GAP * scp_aimed_size(s) / scp_max(1, s->cones.degree);
    const int is_near = s->assessment.error_of_sums < RECENTRED_BELOW && s->progress.best.error > enough;
    if (s->phase != SCP_IPM || !s->problem->n_blocks || !is_near) return SCP_STALLED;
    return scp_start_centered(s, mu, 1) ? scp_interior_point(s, SCP_FROM_PATH) : SCP_STALLED;
}

/* Makes attempts for as long as they lead to better points. The first that follows an idle one starts afresh. */
SCP_API scp_status scp_recover(scp_solver *s) {
    scp_status status = recentre(s);
    int may_start_afresh = !s->input->multipliers;
    for (attempt_count count = {0, 0, 0}; status == SCP_STALLED && is_worth_an_attempt(s, count); count.made++) {
        const scp_merit before = s->progress.best;
        const int with_margin = is_bilinear(s) && count.idle < MOST_ATTEMPTS - 1 && (count.made || !is_feasible(s));
        s->output->recovered = s->model.layout.is_exact = 1;
        if (may_start_afresh && count.idle && !with_margin) {
            may_start_afresh = 0;
            status = run_in_user_units(s);
        } else {
            move_to_start(s, count, with_margin);
            status = restore_and_resume(s, count, with_margin);
        }
        if (status == SCP_INFEASIBLE) {
            if (s->progress.holding < SCP_WITNESS || s->assessment.infeasibility < 0.5 * before.infeasibility)
                scp_keep_point(s, SCP_WITNESS);
            count.verdicts += !with_margin;
            status = SCP_STALLED;
        }
        count.idle = scp_is_much_better(s, s->progress.best, before) ? 0 : count.idle + 1;
    }
    return status == SCP_STALLED && s->progress.holding == SCP_WITNESS ? SCP_INFEASIBLE : status;
}
