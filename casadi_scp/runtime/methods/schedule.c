/* How Algorithm 2 chooses mu. It follows an affine probe while the error keeps falling. Otherwise it is held until (16)
 * is solved, as in the paper, and after a few such holds it stays with the paper's rule until two subproblems in a row
 * take one step each. */
#include "solver.h"

#define MOST_HOLDS 3
/* The gap stays above these multiples of what stationarity and the violation leave open. A barrier that vanishes first
 * leaves the iterates to crawl along the boundary. */
#define STATIONARITY_LAG 0.1
#define VIOLATION_LAG 2
/* To judge what stationarity leaves open, a variable is taken to move this many times as far as the probe goes. Under a
 * shift and a held mu, it is this many times as far as Newton's step against its bound alone. */
#define BEYOND_PROBE 10
#define BEYOND_NEWTON 100
/* The violation may raise mu by this factor a step. */
#define MOST_RISE 5
/* A shift of the Hessian beyond mu shortens the probe, whose room then says little. mu keeps at least this share. */
#define SHIFTED_FALL 0.7
/* Near a solution, a Jordan product far above the rest of the error is brought down by steps at a fixed mu. They begin
 * at the first of these ratios of the two, or at the second once the error stops falling, and end at the second. */
#define OFF_CENTRE 1e3
#define CENTRED 10
#define CENTRING_BELOW 1e-3
#define MOST_CENTRING_STEPS 5

SCP_API int scp_needs_centring(const scp_solver *s, scp_schedule *schedule) {
    const double error = s->assessment.certificate.error, rest = s->assessment.error_of_sums, tol = s->settings->tol;
    const int is_due = schedule->centring_steps || error >= schedule->last_error;
    const int is_off = error > (is_due ? CENTRED : OFF_CENTRE) * rest || (rest < tol && error > tol);
    const int may = s->problem->n_blocks && rest < CENTRING_BELOW && schedule->centring_steps < MOST_CENTRING_STEPS;
    schedule->centring_steps = is_off && may ? schedule->centring_steps + 1 : 0;
    schedule->last_error = error;
    return schedule->centring_steps > 0;
}

/* mu rises no further than the natural one. A larger mu pushes x on, and could feed on the products that it makes. */
static double within_range(const scp_solver *s, double mu) {
    return scp_max(scp_min(mu, scp_max(s->mu, scp_natural_mu(s))), scp_final_mu(s));
}

/* What variable j gains, to first order, by moving that far within its extent. */
static double gain_of_move(const scp_solver *s, int j, double distance) {
    return fabs(s->dual_residual[j]) * scp_min(scp_extent(&s->model, s->point.rows, j), distance);
}

/* The largest gain along the probe. A slope across a narrow valley is steep, but the probe shows that it gains little.
 */
static double open_along_probe(const scp_solver *s, const scp_direction *probe) {
    double largest = 0;
    for (int j = 0; j < s->problem->n; j++)
        largest = scp_max(largest, gain_of_move(s, j, BEYOND_PROBE * fabs(probe->x[j])));
    return largest;
}

/* The largest gain if only the bounds held the variables. */
static double open_against_bounds(const scp_solver *s) {
    double largest = 0;
    for (int j = 0; j < s->problem->n; j++)
        largest =
            scp_max(largest, gain_of_move(s, j, BEYOND_NEWTON * fabs(s->dual_residual[j]) / s->kkt.row_weight[j]));
    return largest;
}

/* The mu whose gap matches what removing the residuals of the cones and of the equalities would cost. */
static double mu_for_violation(const scp_solver *s) {
    const int dim = s->cones.dim, equalities = s->model.layout.count - dim;
    const double of_cones = scp_dot(dim, s->sigma, s->residual);
    const double of_equalities = scp_dot(equalities, s->sigma + dim, s->residual + dim);
    return (VIOLATION_LAG * fabs(of_cones) + fabs(of_equalities)) / scp_max(1, s->cones.degree);
}

/* (16) counts as solved after a long step that promised less than the gap. A shifted step is short by design, so it
 * must promise less, and leave less of stationarity open. */
static void update_held_mu(scp_solver *s, scp_schedule *schedule, double promise) {
    const double gap = s->mu * s->cones.degree;
    const int was_easy = schedule->is_easy;
    schedule->is_easy = 0;
    if (s->step_length == 0) return;
    if (s->step_length < SCP_SHORT_STEP) {
        s->mu = within_range(s, scp_clamp(mu_for_violation(s), s->mu, MOST_RISE * s->mu));
        return;
    }
    if (s->kkt.shift > 0 ? promise > STATIONARITY_LAG * gap || open_against_bounds(s) > gap : promise > gap) return;
    schedule->is_easy = s->step_length == 1 && s->kkt.shift == 0;
    schedule->is_held = schedule->holds >= MOST_HOLDS && !(was_easy && schedule->is_easy);
    s->mu = scp_max(scp_final_mu(s), s->mu * s->settings->mu_decrease);
}

/* A quadratic program is never held: its error need not fall at every step, but Mehrotra's rule is safe there. */
SCP_API void scp_update_schedule(scp_solver *s, scp_schedule *schedule, const scp_residuals *residuals,
                                 double promise) {
    const double size = scp_max(1, 1e-2 * scp_largest(s->model.layout.count, s->sigma));
    const double error = scp_max(scp_max(residuals->dual, residuals->mean_product) / size, residuals->primal);
    if (schedule->is_held) {
        update_held_mu(s, schedule, promise);
    } else if (schedule->steps >= SCP_REMEMBERED_ERRORS && !scp_is_quadratic_program(s->problem) &&
               error > SCP_REAL_FALL * scp_largest(SCP_REMEMBERED_ERRORS, schedule->errors)) {
        schedule->is_held = 1;
        schedule->holds++;
        s->mu = within_range(s, residuals->mean_product);
    } else {
        schedule->errors[schedule->steps++ % SCP_REMEMBERED_ERRORS] = error;
    }
}

/* Mehrotra's choice, that mu falls more the further the affine probe gets, within the lags. */
SCP_API double scp_mu_from_probe(scp_solver *s, const scp_residuals *residuals) {
    const scp_direction *probe = &s->spare;
    const double room = scp_room(probe), mean = residuals->mean_product;
    const double product = scp_mean_product_after(&s->cones, s->point.z, s->sigma, probe);
    double mu = mean * pow(scp_clamp(product / mean, 0, 1), scp_max(1, 3 * room * room));
    if (!scp_is_quadratic_program(s->problem)) {
        mu = scp_max(mu, scp_min(STATIONARITY_LAG * open_along_probe(s, probe) / s->cones.degree, mean));
        mu = scp_max(mu, scp_min((1 - room) * mu_for_violation(s), MOST_RISE * mean));
    }
    if (s->kkt.shift > mean) mu = scp_max(mu, SHIFTED_FALL * mean);
    return within_range(s, mu);
}
