/* Takes the static shifts and the rounding errors out of a solution of the Newton equations. */
#include "kkt.h"

enum { MOST_REFINEMENTS = 8, MOST_SLOW_REFINEMENTS = 2 };

/* A slack bound's equation may be far off in the units of G without harm, so its error is weighted down. */
SCP_INLINE double error_weight(const scp_kkt *kkt, int k) {
    return scp_min(1, scp_bound_weights(kkt->model->cones)[k - kkt->model->layout.first_bound]);
}

/* Leaves the errors of the equations in kkt.error, and returns the largest. Condensed ones hold by construction. */
SCP_HOT static double equation_error(scp_kkt *kkt, const double *gradient, const double *target,
                                     const scp_direction *direction) {
    const scp_problem *problem = kkt->model->problem;
    const scp_layout *layout = &kkt->model->layout;
    const double *weights = scp_bound_weights(kkt->model->cones);
    double *x_error = kkt->error, *error = x_error + problem->n;
    scp_add_force(kkt->model, direction->sigma, gradient, x_error);
    scp_add_hessian_product(kkt->model, kkt->varying_share, direction->x, x_error);
    SCP_INDEPENDENT
    for (int j = 0; j < problem->n; j++) {
        const double shifted = x_error[j] + kkt->shifts[j] * direction->x[j];
        x_error[j] = kkt->pinned[j] ? 0 : shifted;
    }
    scp_fill(layout->first_row_bound, 0, error);
    for (int b = problem->n_condensed; b < problem->n_blocks; b++) {
        const scp_factor f = scp_factor_at(kkt->model->cones, b);
        scp_combine(f.block.dim, target + f.start, -1, direction->sigma + f.start, kkt->scratch[0]);
        f.cone->weigh(&f.block, kkt->scratch[0], 1, error + f.start);
        scp_combine(f.block.dim, error + f.start, -1, direction->z + f.start, error + f.start);
    }
    SCP_INDEPENDENT
    for (int k = layout->first_row_bound; k < layout->first_equality; k++)
        error[k] = error_weight(kkt, k) *
                   ((target[k] - direction->sigma[k]) / weights[k - layout->first_bound] - direction->z[k]);
    SCP_INDEPENDENT
    for (int k = layout->first_equality; k < layout->count; k++) error[k] = -direction->z[k];
    return scp_all_finite(problem->n + layout->count, x_error) ? scp_largest(problem->n + layout->count, x_error)
                                                               : INFINITY;
}

SCP_HOT static void add_direction(const scp_kkt *kkt, double amount, const scp_direction *from, scp_direction *to) {
    scp_combine(kkt->model->problem->n, to->x, amount, from->x, to->x);
    scp_combine(kkt->model->layout.count, to->z, amount, from->z, to->z);
    scp_combine(kkt->model->layout.count, to->sigma, amount, from->sigma, to->sigma);
}

/* Replaces this pass's correction by its best mix with the last few (generalised conjugate residuals). That removes the
 * few directions in which the static shifts outweigh the matrix, where plain refinement crawls. Returns the error. */
static double mix_corrections(scp_kkt *kkt, int pass, scp_direction *direction) {
    const int size = kkt->model->problem->n + kkt->model->layout.count;
    scp_correction *latest = kkt->corrections + pass % SCP_CORRECTIONS;
    double amount;
    add_direction(kkt, -1, &latest->direction, direction);
    scp_combine(size, kkt->previous_error, -1, kkt->error, latest->gain);
    for (const scp_correction *other = kkt->corrections;
         other < kkt->corrections + (pass < SCP_CORRECTIONS ? pass : SCP_CORRECTIONS); other++) {
        if (other == latest) continue;
        amount = -scp_dot(size, latest->gain, other->gain) / scp_dot(size, other->gain, other->gain);
        scp_combine(size, latest->gain, amount, other->gain, latest->gain);
        add_direction(kkt, amount, &other->direction, &latest->direction);
    }
    amount = scp_dot(size, latest->gain, kkt->previous_error) / scp_dot(size, latest->gain, latest->gain);
    if (!isfinite(amount)) return INFINITY;
    add_direction(kkt, amount, &latest->direction, direction);
    scp_combine(size, kkt->previous_error, -amount, latest->gain, kkt->error);
    return scp_largest(size, kkt->error);
}

/* Refines `direction` until the error is under `accuracy` or stops falling. Returns whether it had to. */
SCP_API int scp_refine(scp_kkt *kkt, const double *gradient, const double *target, double accuracy,
                       scp_direction *direction) {
    const int timer = scp_time(kkt->model->clock, SCP_TIME_SOLVES), n = kkt->model->problem->n;
    double error = equation_error(kkt, gradient, target, direction);
    int pass = 0;
    for (int slow = 0; error > accuracy && error < INFINITY && pass < MOST_REFINEMENTS && slow < MOST_SLOW_REFINEMENTS;
         pass++) {
        scp_direction *correction = &kkt->corrections[pass % SCP_CORRECTIONS].direction;
        const double before = error;
        scp_copy(n + kkt->model->layout.count, kkt->error, kkt->previous_error);
        for (int k = kkt->model->layout.first_row_bound; k < kkt->model->layout.first_equality; k++)
            kkt->error[n + k] /= error_weight(kkt, k);
        scp_apply_factor(kkt, kkt->error, kkt->error + n, correction);
        add_direction(kkt, 1, correction, direction);
        error = equation_error(kkt, gradient, target, direction);
        if (error > accuracy) error = mix_corrections(kkt, pass, direction);
        slow += error > 0.5 * before;
    }
    scp_time(kkt->model->clock, timer);
    return pass > 0;
}
