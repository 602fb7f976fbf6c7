/* The interior point method's filter line search on the violation |G - z| and the barrier objective. */
#include <float.h>

#include "solver.h"

#define MARGIN 1e-5
#define SHORTEST_STEP 1e-8
enum { MOST_CORRECTIONS = 2, MOST_TRIALS = 80 };

typedef struct {
    double violation, objective, slope; /* at the current point */
    double primal, dual;                /* step lengths */
    double trial_violation, trial_log_det, trial_trace;
    int is_armijo;
} search_state;

static double violation_at(const scp_solver *s, const scp_point *point) {
    double sum = 0;
    for (int k = 0; k < s->model.layout.count; k++) sum += fabs(point->G[k] - point->z[k]);
    return sum;
}

static double trace_of(const scp_solver *s, const double *z) { return scp_dot(s->cones.dim, s->cones.identity, z); }

SCP_API scp_filter scp_new_filter(scp_solver *s) {
    const double size = scp_max(1, violation_at(s, &s->point));
    scp_filter filter = {{0}, {0}, 0, 0, 0, 0, 0};
    filter.largest_violation = 1e4 * size;
    filter.small_violation = 1e-4 * size;
    filter.log_det = scp_log_det(&s->cones, s->point.z);
    return filter;
}

/* Short steps are a sign of poor centring, and stop further from the boundary. A Hessian ties the primal and dual
 * equations together, so only a linear program gains from two lengths. */
static void choose_lengths(const scp_solver *s, const scp_direction *step, search_state *search) {
    const double room = scp_room(step), fraction = 0.9 + 0.095 * room;
    search->primal = scp_min(1, fraction * step->primal_room);
    search->dual = scp_min(1, fraction * step->dual_room);
    if (!scp_is_linear_program(s->problem)) search->primal = search->dual = scp_min(search->primal, search->dual);
}

/* Where G itself is further inside the cone than its slack, it becomes the slack. */
static void reset_slacks(scp_solver *s, search_state *search) {
    double *z = s->trial.z;
    const double *G = s->trial.G;
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        double gain = f.cone->log_det(&f.block, G + f.start);
        if (!isfinite(gain)) continue;
        gain -= f.cone->log_det(&f.block, z + f.start);
        if (!(gain > 0)) continue;
        scp_copy(f.block.dim, G + f.start, z + f.start);
        search->trial_log_det += gain;
    }
    for (int k = s->model.layout.first_row_bound; k < s->cones.dim; k++)
        if (G[k] > z[k]) {
            search->trial_log_det += log(G[k] / z[k]);
            z[k] = G[k];
        }
}

static int evaluate_trial(scp_solver *s, const scp_direction *step, search_state *search) {
    const int may_predict = scp_is_quadratic_program(s->problem) && s->problem->n_hessian && s->kkt.shift == 0 &&
                            s->assessment.record.certificate.error > 1e-4;
    search->trial_violation = INFINITY;
    scp_combine(s->cones.dim, s->point.z, search->primal, step->z, s->trial.z);
    scp_fill(s->model.layout.count - s->cones.dim, 0, s->trial.z + s->cones.dim);
    search->trial_log_det = scp_log_det(&s->cones, s->trial.z);
    if (!isfinite(search->trial_log_det) ||
        !(may_predict ? scp_predict_step : scp_evaluate_step)(&s->model, &s->point, search->primal, step->x, &s->trial))
        return 0;
    if (!scp_is_affine(s->problem)) reset_slacks(s, search);
    search->trial_trace = trace_of(s, s->trial.z);
    search->trial_violation = violation_at(s, &s->trial);
    return 1;
}

static int is_acceptable(const scp_solver *s, const scp_filter *filter, search_state *search) {
    const double violation = search->trial_violation;
    const double objective = s->trial.f + s->mu * (s->damping.weight * search->trial_trace - search->trial_log_det);
    const double rise = objective - search->objective - 100 * DBL_EPSILON * scp_max(1, fabs(search->objective));
    const double noise =
        10 * DBL_EPSILON * s->model.layout.count * scp_max(1, scp_largest(s->problem->n, s->point.rows));
    search->is_armijo = search->violation <= filter->small_violation && search->slope < 0 &&
                        search->primal * pow(-search->slope, 2.3) > pow(search->violation, 1.1);
    if (scp_is_quadratic_program(s->problem) && s->kkt.shift == 0)
        return 1; /* the Newton model is the problem itself */
    if (violation > filter->largest_violation) return 0;
    for (int k = 0; k < filter->count && k < SCP_FILTER_SIZE; k++)
        if (violation > filter->violation[k] + noise && objective > filter->objective[k]) return 0;
    if (search->is_armijo) return rise <= 1e-8 * search->primal * search->slope;
    return violation <= (1 - MARGIN) * search->violation || violation <= noise || rise <= -MARGIN * search->violation;
}

/* Moves to the trial point, unless its derivatives are not finite. */
static int take_step(scp_solver *s, scp_filter *filter, const scp_direction *step, const search_state *search) {
    double *sigma = s->trial_sigma;
    scp_combine(s->model.layout.count, s->sigma, search->dual, step->sigma, sigma);
    if (!scp_all_finite(s->model.layout.count, sigma) || !scp_differentiate(&s->model, &s->trial, sigma)) {
        scp_differentiate(&s->model, &s->point, s->sigma);
        return 0;
    }
    scp_copy(s->model.layout.count, sigma, s->sigma);
    scp_accept_trial(s);
    if (!search->is_armijo) {
        filter->violation[filter->count % SCP_FILTER_SIZE] = (1 - MARGIN) * search->violation;
        filter->objective[filter->count++ % SCP_FILTER_SIZE] = search->objective - MARGIN * search->violation;
    }
    filter->log_det = search->trial_log_det;
    s->step_length = search->primal;
    return 1;
}

/* Solves again with the constraints' curvature, as the rejected trial showed it, added to the residual. */
static int try_second_order_correction(scp_solver *s, scp_filter *filter, search_state search) {
    double *residual = s->scratch_G;
    scp_copy(s->model.layout.count, s->residual, residual);
    for (int round = 0; round < MOST_CORRECTIONS; round++) {
        const double before = search.trial_violation;
        for (int k = 0; k < s->model.layout.count; k++)
            residual[k] += (s->trial.G[k] - s->trial.z[k] - (1 - search.primal) * s->residual[k]) / search.primal;
        scp_set_residual(&s->kkt, residual);
        scp_solve_kkt(&s->kkt, s->gradient, s->target, &s->spare);
        scp_find_room(s, &s->spare);
        choose_lengths(s, &s->spare, &search);
        if (!evaluate_trial(s, &s->spare, &search)) break;
        if (is_acceptable(s, filter, &search)) return take_step(s, filter, &s->spare, &search);
        if (search.trial_violation > 0.99 * before) break;
    }
    return 0;
}

/* Takes a step along s->step. Returns 0 if no length is acceptable. */
SCP_API int scp_filter_search(scp_solver *s, scp_filter *filter, scp_search kind) {
    const scp_direction *step = &s->step;
    const double reach = scp_largest(s->problem->n, step->x);
    search_state search;
    if (filter->mu != s->mu) filter->count = 0;
    filter->mu = s->mu;
    search.violation = violation_at(s, &s->point);
    search.objective = s->point.f + s->mu * (s->damping.weight * trace_of(s, s->point.z) - filter->log_det);
    search.slope = scp_dot(s->problem->n, s->model.gradient, step->x) -
                   s->mu * scp_dot(s->cones.dim, s->center, step->z) + s->mu * s->damping.weight * trace_of(s, step->z);
    choose_lengths(s, step, &search);
    for (int trials = 0;
         trials < MOST_TRIALS && (search.primal > SHORTEST_STEP || (trials && search.primal * reach > 1e-3));
         trials++, search.primal /= 2) {
        const int finite = evaluate_trial(s, step, &search);
        if (finite && is_acceptable(s, filter, &search) && take_step(s, filter, step, &search)) return 1;
        if (kind == SCP_FIRST_TRIAL_ONLY) break;
        if (trials == 0 && finite && !scp_is_affine(s->problem) && search.trial_violation >= search.violation &&
            try_second_order_correction(s, filter, search))
            return 1;
    }
    return 0;
}
