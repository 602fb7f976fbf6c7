/* The filter line search on the violation |G - z| and the barrier objective. In restoration, the part of z - G that
 * an elastic constraint may have counts in the objective instead. */
#include <float.h>

#include "solver.h"

/* The share of the violation by which a trial must beat an entry of the filter. */
#define MARGIN 1e-5
/* The search ends when the step is this small a share of the direction, and moves no variable by this much. */
#define SHORTEST_STEP 1e-8
#define SHORTEST_MOVE 1e-3
/* Of the way to the boundary, for a step with no room. Beside a curved cone, a point near the boundary is soon outside.
 */
#define LEAST_FRACTION 0.9
#define LEAST_CURVED_FRACTION 0.5
enum { MOST_CORRECTIONS = 2 };

typedef struct {
    double violation, objective;
} filter_entry;

typedef struct {
    filter_entry here, trial;
    double slope;        /* of the objective */
    double price;        /* of the violation: the rise of the objective that its removal costs, to first order */
    double primal, dual; /* step lengths */
    double trial_log_det;
    int is_armijo;
} search_state;

static double trace_of(const scp_solver *s, const double *z) { return scp_dot(s->cones.dim, s->cones.identity, z); }

static filter_entry measure_point(scp_solver *s, const scp_point *point, double log_det) {
    const int count = s->model.layout.count;
    double *residual = s->scratch_G[0];
    filter_entry entry = {0, s->model.objective_share * point->f +
                                 s->mu * (s->damping.weight * trace_of(s, point->z) - log_det)};
    scp_find_residual(s, point, residual);
    if (s->phase == SCP_RESTORATION) entry.objective += scp_remove_elastic_part(&s->kkt, residual);
    for (int k = 0; k < count; k++) entry.violation += fabs(residual[k]);
    return entry;
}

static double slope_along(scp_solver *s, const scp_direction *step) {
    const int count = s->model.layout.count;
    double slope = s->model.objective_share * scp_dot(s->problem->n, s->model.gradient, step->x) +
                   s->mu * (s->damping.weight * trace_of(s, step->z) - scp_dot(s->cones.dim, s->center, step->z));
    if (s->phase != SCP_RESTORATION) return slope;
    /* The penalty is quadratic in G - z, so a central difference is exact. */
    for (int side = -1; side <= 1; side += 2) {
        double *residual = s->scratch_G[0];
        scp_change_of_constraints(&s->model, step->x, residual);
        scp_combine(s->cones.dim, residual, -1, step->z, residual);
        for (int k = 0; k < count; k++) residual[k] = s->point.G[k] - s->margin[k] - s->point.z[k] + side * residual[k];
        slope += side * scp_remove_elastic_part(&s->kkt, residual) / 2;
    }
    return slope;
}

/* The sum of |sigma_k residual_k|, with the multipliers at the end of the step. */
static double price_of_violation(const scp_solver *s, const scp_direction *step) {
    double price = 0;
    for (int k = 0; k < s->model.layout.count; k++) price += fabs((s->sigma[k] + step->sigma[k]) * s->residual[k]);
    return price;
}

SCP_API scp_filter scp_new_filter(scp_solver *s) {
    const double size = scp_max(1, measure_point(s, &s->point, 0).violation);
    scp_filter filter = {.largest_violation = 1e4 * size, .small_violation = 1e-4 * size};
    filter.log_det = scp_log_det(&s->cones, s->point.z);
    return filter;
}

/* Short steps are a sign of poor centring, and stop further from the boundary. z and sigma each go as far as they can.
 */
static void choose_lengths(const scp_solver *s, const scp_direction *step, search_state *search) {
    const double least = s->model.has_curved_cones ? LEAST_CURVED_FRACTION : LEAST_FRACTION;
    const double fraction = least + (0.995 - least) * scp_room(step);
    search->primal = scp_min(1, fraction * step->primal_room);
    search->dual = scp_min(1, fraction * step->dual_room);
}

/* Where G itself is further inside the cone than its slack, it becomes the slack. An elastic block takes G + t e
 * whenever that is inside, which leaves it no violation. */
static void reset_slacks(scp_solver *s, search_state *search) {
    double *z = s->trial.z, *slack = s->scratch_G[0];
    const double *G = s->trial.G;
    for (int b = 0; b < s->problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(&s->cones, b);
        const int k = f.start, dim = f.block.dim, is_elastic = s->kkt.give[k] != 0;
        const double *e = s->cones.identity + k;
        double gain;
        if (is_elastic && s->margin[k] != 0) continue;
        if (!is_elastic) scp_combine(dim, G + k, -1, s->margin + k, slack);
        else scp_combine(dim, G + k, (scp_dot(dim, e, z + k) - scp_dot(dim, e, G + k)) / scp_dot(dim, e, e), e, slack);
        gain = f.cone->log_det(&f.block, slack);
        if (!isfinite(gain)) continue;
        gain -= f.cone->log_det(&f.block, z + k);
        if (!(gain > 0) && !is_elastic) continue;
        scp_copy(dim, slack, z + k);
        search->trial_log_det += gain;
    }
    for (int k = s->model.layout.first_row_bound; k < s->cones.dim; k++)
        if (G[k] > z[k]) {
            search->trial_log_det += log(G[k] / z[k]);
            z[k] = G[k];
        }
}

/* Slacks that lag behind their rows hold back a falling f. But the barrier rewards a reset, so on the way up it would
 * drive a steep row such as exp(x) ever higher, and mu would follow the products. */
static int may_reset_slacks(const scp_solver *s) {
    const double first_f = s->progress.start_f * s->model.objective_scale;
    const int is_falling = s->trial.f < scp_min(s->point.f, first_f);
    return !scp_is_affine(s->problem) && (s->phase == SCP_RESTORATION || is_falling);
}

static int evaluate_trial(scp_solver *s, const scp_direction *step, search_state *search) {
    scp_combine(s->cones.dim, s->point.z, search->primal, step->z, s->trial.z);
    scp_fill(s->model.layout.count - s->cones.dim, 0, s->trial.z + s->cones.dim);
    scp_turn_slacks(&s->cones, s->trial.z);
    search->trial_log_det = scp_log_det(&s->cones, s->trial.z);
    if (!isfinite(search->trial_log_det) ||
        !scp_evaluate_step(&s->model, &s->point, search->primal, step->x, &s->trial))
        return 0;
    if (may_reset_slacks(s)) reset_slacks(s, search);
    search->trial = measure_point(s, &s->trial, search->trial_log_det);
    return 1;
}

static int is_acceptable(const scp_solver *s, const scp_filter *filter, search_state *search) {
    const filter_entry here = search->here, trial = search->trial;
    const double rise =
        trial.objective - here.objective - 100 * DBL_EPSILON * scp_max(s->model.objective_share, fabs(here.objective));
    const double noise =
        10 * DBL_EPSILON * s->model.layout.count * scp_max(1, scp_largest(s->problem->n, s->point.rows));
    search->is_armijo = here.violation <= filter->small_violation && search->slope < 0 &&
                        search->primal * pow(-search->slope, 2.3) > pow(here.violation, 1.1);
    if (scp_is_quadratic_program(s->problem) && s->kkt.shift == 0) return 1; /* the Newton model is the problem */
    if (trial.violation > filter->largest_violation) return 0;
    /* Any step lowers the violation of affine rows, so the filter alone would let f rise without limit. */
    if (s->phase == SCP_IPM && rise > 2 * search->primal * search->price) return 0;
    for (int k = 0; k < filter->count && k < SCP_FILTER_SIZE; k++)
        if (trial.violation > filter->violation[k] + noise && trial.objective > filter->objective[k]) return 0;
    if (search->is_armijo) return rise <= 1e-8 * search->primal * search->slope;
    return trial.violation <= (1 - MARGIN) * here.violation || trial.violation <= noise ||
           rise <= -MARGIN * here.violation;
}

/* The equalities' multipliers have no boundary. Between the primal and the dual length, they take the one that leaves
 * the least gradient of the Lagrangian. With p and d those lengths, that gradient is to first order
 *
 *     (1 - p) dual_residual + (d - p) of_cones + (length - p) of_equalities,
 *
 * where the last two are the forces of the step's multipliers. */
static double length_for_equalities(scp_solver *s, const scp_direction *step, double primal, double dual) {
    const int n = s->problem->n, dim = s->cones.dim, equalities = s->model.layout.count - dim;
    double *part = s->scratch_G[0], *of_cones = s->scratch_x, *of_equalities = s->scratch_rows;
    double overlap, square;
    if (dual == primal || !equalities) return primal;
    scp_copy(dim, step->sigma, part);
    scp_fill(equalities, 0, part + dim);
    scp_multiplier_force(&s->model, part, of_cones);
    scp_fill(dim, 0, part);
    scp_copy(equalities, step->sigma + dim, part + dim);
    scp_multiplier_force(&s->model, part, of_equalities);
    for (int j = 0; j < n; j++)
        if (s->kkt.pinned[j]) of_equalities[j] = 0;
    overlap = (1 - primal) * scp_dot(n, s->dual_residual, of_equalities);
    overlap += (dual - primal) * scp_dot(n, of_cones, of_equalities);
    square = scp_max(DBL_MIN, scp_dot(n, of_equalities, of_equalities));
    return scp_clamp(primal - overlap / square, scp_min(primal, dual), scp_max(primal, dual));
}

/* Moves to the trial point, unless its derivatives are not finite. */
static int take_step(scp_solver *s, scp_filter *filter, const scp_direction *step, const search_state *search) {
    const int dim = s->cones.dim, count = s->model.layout.count;
    const double of_equalities = length_for_equalities(s, step, search->primal, search->dual);
    double *sigma = s->trial_sigma;
    scp_combine(dim, s->sigma, search->dual, step->sigma, sigma);
    scp_combine(count - dim, s->sigma + dim, of_equalities, step->sigma + dim, sigma + dim);
    scp_turn_multipliers(&s->cones, s->trial.z, sigma);
    if (!scp_all_finite(count, sigma) || !scp_differentiate(&s->model, &s->trial, sigma)) {
        scp_differentiate(&s->model, &s->point, s->sigma);
        return 0;
    }
    scp_copy(count, sigma, s->sigma);
    scp_accept_trial(s);
    if (!search->is_armijo) {
        filter->violation[filter->count % SCP_FILTER_SIZE] = (1 - MARGIN) * search->here.violation;
        filter->objective[filter->count++ % SCP_FILTER_SIZE] = search->here.objective - MARGIN * search->here.violation;
    }
    filter->log_det = search->trial_log_det;
    s->step_length = search->primal;
    return 1;
}

/* Solves again with the constraints' curvature, as the rejected trial showed it, added to the residual. */
static int try_second_order_correction(scp_solver *s, scp_filter *filter, search_state search) {
    double *residual = s->scratch_G[1];
    for (int round = 0; round < MOST_CORRECTIONS; round++) {
        const double before = search.trial.violation;
        scp_change_of_constraints(&s->model, round ? s->spare.x : s->step.x, residual);
        for (int k = 0; k < s->model.layout.count; k++)
            residual[k] = s->residual[k] + ((s->trial.G[k] - s->point.G[k]) / search.primal - residual[k]);
        scp_set_residual(&s->kkt, residual);
        scp_solve_kkt(&s->kkt, s->gradient, s->target, &s->spare);
        scp_find_room(s, &s->spare);
        choose_lengths(s, &s->spare, &search);
        if (!evaluate_trial(s, &s->spare, &search)) break;
        if (is_acceptable(s, filter, &search)) return take_step(s, filter, &s->spare, &search);
        if (search.trial.violation > 0.99 * before) break;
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
    search.here = measure_point(s, &s->point, filter->log_det);
    search.slope = slope_along(s, step);
    search.price = scp_max(price_of_violation(s, step), search.slope); /* or no length would be acceptable */
    filter->promise = 0;
    for (int k = 0; k < s->model.layout.count && s->phase == SCP_IPM; k++)
        filter->promise += fabs(s->sigma[k] * s->residual[k]);
    filter->promise = scp_max(filter->promise, fabs(search.slope));
    choose_lengths(s, step, &search);
    for (int trials = 0; search.primal > SHORTEST_STEP || search.primal * reach > SHORTEST_MOVE;
         trials++, search.primal /= 2) {
        const int finite = evaluate_trial(s, step, &search);
        if (finite && is_acceptable(s, filter, &search) && take_step(s, filter, step, &search)) return 1;
        if (kind == SCP_FIRST_TRIAL_ONLY) break;
        if (!trials && finite && search.trial.violation >= search.here.violation &&
            try_second_order_correction(s, filter, search))
            return 1;
    }
    return 0;
}
