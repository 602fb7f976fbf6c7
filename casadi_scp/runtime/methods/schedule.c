/* How Algorithm 2 chooses mu. It follows an affine probe while the error keeps falling. Otherwise it is held until (16)
 * is solved, as in the paper, and after a few such holds it stays with the paper's rule. */
#include "solver.h"

#define MOST_HOLDS 3
/* The error must fall to this share of the largest of the last few. */
#define ERROR_FALL 0.9
/* The gap stays above these shares of what is left of stationarity, without and with a shift of the Hessian. A barrier
 * that vanishes first leaves the iterates to crawl along the boundary. */
#define CONVEX_LAG 0.1
#define NONCONVEX_LAG 1.0
#define PROMISE_LAG 0.1
/* A shift beyond mu shortens the probe, whose room then says little. mu falls to no less than this share. */
#define SHIFTED_FALL 0.7
/* It also stays above a share of what the violation that the probe leaves is worth. Cones with no interior need that.
 * A quadratic program starts with slacks of the right size. Elsewhere mu may have to grow, by this factor a step. */
#define QUADRATIC_INFEASIBLE_LAG 0.1
#define INFEASIBLE_LAG 2
#define INFEASIBLE_RISE 2
/* Residuals this far below mu solve (16), even where it has no multipliers and steps go on promising more. */
#define NEGLIGIBLE_RESIDUAL 1e-3
/* A shifted step is short by design, so it must promise this much less before (16) counts as solved. */
#define SHIFTED_PROMISE 0.1
/* A step that promises this share of the gap shows (16) so well solved that mu falls twice. */
#define SETTLED_PROMISE 0.1
/* Steps this short crawl along the boundary. A held mu then rises by this factor a step: back to its last
 * value, or by this factor in all if it has not yet fallen. */
#define SHORT_HELD_STEP 0.3
#define MU_RISE 3
#define MOST_RISE 30
/* That ceiling keeps mu from cycling. It gives way by this factor for each short step that presses on it. */
#define CEILING_RISE 1.3
/* Near the end, a Jordan product this far above the rest of the error is brought down to it by steps at a fixed mu. */
#define CENTRING_BELOW 1e-3
#define CENTRING_FROM 1e3
#define CENTRING_TO 10
#define MOST_CENTRING_STEPS 5

SCP_API int scp_needs_centring(const scp_solver *s, scp_schedule *schedule) {
    const double error = s->assessment.certificate.error, rest = s->assessment.error_of_sums, tol = s->settings->tol;
    const int is_off =
        error > (schedule->centring_steps ? CENTRING_TO : CENTRING_FROM) * rest || (rest < tol && error > tol);
    const int may = s->problem->n_blocks && rest < CENTRING_BELOW && schedule->centring_steps < MOST_CENTRING_STEPS;
    schedule->centring_steps = is_off && may ? schedule->centring_steps + 1 : 0;
    return schedule->centring_steps > 0;
}

/* The most that a change of one variable by its own size could gain, to first order. */
static double open_stationarity(const scp_solver *s) {
    double largest = 0;
    for (int j = 0; j < s->problem->n; j++)
        largest = scp_max(largest, fabs(s->dual_residual[j]) * s->assessment.x_size[j]);
    return largest;
}

static double worth_of_violation(const scp_solver *s) { return fabs(scp_dot(s->cones.dim, s->sigma, s->residual)); }

static void update_held_mu(scp_solver *s, scp_schedule *schedule, const scp_residuals *residuals, double promise) {
    const double gap = s->mu * s->cones.degree, decrease = s->settings->mu_decrease;
    const double largest = scp_max(1, scp_natural_mu(s));
    const int is_shifted = s->kkt.shift > 0;
    if (schedule->ceiling == 0) schedule->ceiling = scp_min(largest, MOST_RISE * s->mu);
    if (s->step_length == 0) return;
    if (s->cones.degree && s->step_length < SHORT_HELD_STEP)
        s->mu = scp_clamp(INFEASIBLE_LAG * worth_of_violation(s) / s->cones.degree, s->mu, INFEASIBLE_RISE * s->mu);
    if (is_shifted || scp_max(residuals->dual, residuals->primal) > NEGLIGIBLE_RESIDUAL * s->mu) {
        if (s->step_length < SHORT_HELD_STEP) {
            if (s->mu >= schedule->ceiling) schedule->ceiling = scp_min(largest, CEILING_RISE * schedule->ceiling);
            s->mu = scp_max(s->mu, scp_min(MU_RISE * s->mu, schedule->ceiling));
            return;
        }
        if (is_shifted ? promise > SHIFTED_PROMISE * gap || NONCONVEX_LAG * open_stationarity(s) > gap : promise > gap)
            return;
    }
    schedule->is_held = schedule->holds >= MOST_HOLDS;
    schedule->ceiling = schedule->is_held ? scp_min(largest, s->mu) : 0;
    s->mu =
        scp_max(scp_final_mu(s), s->mu * decrease * (!is_shifted && promise < SETTLED_PROMISE * gap ? decrease : 1));
}

SCP_API void scp_update_schedule(scp_solver *s, scp_schedule *schedule, const scp_residuals *residuals,
                                 double promise) {
    const double size = scp_max(1, 1e-2 * scp_largest(s->model.layout.count, s->sigma));
    const double error = scp_max(scp_max(residuals->dual, residuals->mean_product) / size, residuals->primal);
    if (schedule->is_held) {
        update_held_mu(s, schedule, residuals, promise);
    } else if (schedule->steps >= SCP_REMEMBERED_ERRORS && !scp_is_quadratic_program(s->problem) &&
               error > ERROR_FALL * scp_largest(SCP_REMEMBERED_ERRORS, schedule->errors)) {
        schedule->is_held = 1;
        schedule->holds++;
        s->mu = scp_max(scp_final_mu(s), scp_max(0.8 * residuals->mean_product, scp_min(1e-2 * error, 0.1)));
    } else {
        schedule->errors[schedule->steps++ % SCP_REMEMBERED_ERRORS] = error;
    }
}

/* Mehrotra's choice: the further the affine probe gets, the more mu falls. */
SCP_API double scp_mu_from_probe(const scp_solver *s, const scp_residuals *residuals) {
    const scp_direction *probe = &s->spare;
    const double room = scp_room(probe), mean = residuals->mean_product;
    const double product = scp_product_along(s, probe, scp_min(1, probe->primal_room), scp_min(1, probe->dual_room));
    const int is_quadratic = scp_is_quadratic_program(s->problem);
    const double worth =
        (is_quadratic ? QUADRATIC_INFEASIBLE_LAG : INFEASIBLE_LAG) * (1 - room) * worth_of_violation(s);
    double mu = mean * pow(scp_clamp(product / mean, 0, 1), scp_max(1, 3 * room * room));
    if (!is_quadratic || s->kkt.shift > 0) {
        const double left = (s->kkt.shift > 0 ? NONCONVEX_LAG : CONVEX_LAG) * open_stationarity(s) +
                            PROMISE_LAG * fabs(scp_dot(s->problem->n, s->dual_residual, probe->x));
        mu = scp_max(mu, scp_min(left / s->cones.degree, mean));
        if (s->kkt.shift > mean) mu = scp_max(mu, SHIFTED_FALL * mean);
    }
    mu = scp_max(mu, scp_min(worth / s->cones.degree, is_quadratic ? mean : INFEASIBLE_RISE * mean));
    return scp_max(mu, scp_final_mu(s));
}
