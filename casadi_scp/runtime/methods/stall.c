/* When a run of Algorithm 2 is over. One that still lowers the error, the violation or f is never cut off. */
#include "solver.h"

/* Steps without progress: in general, and where the answer is nearly there and more steps only add rounding. */
#define PATIENCE 45
#define FINAL_PATIENCE 4
/* What counts as a fall. An error that is nearly small enough must fall faster, or it would creep on for ever. */
#define REAL_FALL 0.9
#define LATE_FALL 0.7
/* More than this many steps in a row that are this short get nowhere. One that is k times as long counts 1 / k. */
#define SHORT_STEP 1e-3
#define MOST_SHORT_STEPS 6
#define FAIR_STEP 0.02
/* Short steps and soaring multipliers show that the linearised constraints cannot be met. */
#define JAMMED_STEP 0.2
#define JAMMED_GROWTH 100
#define MOST_JAMMED_STEPS 5

SCP_API scp_watch scp_new_watch(void) {
    const scp_watch watch = {.error = INFINITY, .error_of_sums = INFINITY, .violation = INFINITY, .f = INFINITY};
    return watch;
}

static void note_fall(scp_watch *watch, double *record, double value, double needed) {
    if (!(value < needed)) return;
    *record = value;
    watch->idle = 0;
}

static int is_jammed(const scp_solver *s, scp_watch *watch) {
    const double force = scp_largest(s->model.layout.count, s->sigma);
    if (s->step_length > JAMMED_STEP || s->step_length == 0 || s->assessment.infeasibility < 1e-4) {
        watch->jammed_steps = 0;
        watch->force = force;
        return 0;
    }
    return ++watch->jammed_steps > MOST_JAMMED_STEPS && force > JAMMED_GROWTH * watch->force &&
           !scp_is_affine(s->problem);
}

SCP_API int scp_is_stuck(const scp_solver *s, scp_watch *watch, scp_residuals *residuals) {
    const scp_assessment *a = &s->assessment;
    const int is_late = watch->error < scp_almost_tolerance(s) && !scp_is_quadratic_program(s->problem);
    int is_near;
    watch->idle++;
    note_fall(watch, &watch->error, a->certificate.error, (is_late ? LATE_FALL : REAL_FALL) * watch->error);
    note_fall(watch, &watch->error_of_sums, a->error_of_sums, 0.5 * watch->error_of_sums);
    if (residuals->primal > 1e-6) note_fall(watch, &watch->violation, residuals->primal, REAL_FALL * watch->violation);
    if (a->infeasibility < 1e-2)
        note_fall(watch, &watch->f, a->f, watch->f - 1e-6 * a->objective_size / s->model.objective_scale);
    watch->short_steps =
        s->step_length < FAIR_STEP ? watch->short_steps + SHORT_STEP / scp_max(SHORT_STEP, s->step_length) : 0;
    residuals->needs_all_digits = watch->idle > 0 && watch->error < 1e-5;
    is_near = (watch->error_of_sums < 1e-6 && scp_is_quadratic_program(s->problem)) ||
              a->certificate.error <= s->settings->acceptable_tol;
    return watch->idle > (is_near ? FINAL_PATIENCE : PATIENCE) || watch->short_steps > MOST_SHORT_STEPS ||
           is_jammed(s, watch);
}
