/* When a run of Algorithm 2 is over. One that still lowers the error, the violation or f is never cut off. */
#include "solver.h"

/* Steps without progress: in general, and where the answer is nearly there and more steps only add rounding. */
#define PATIENCE 45
#define FINAL_PATIENCE 4
/* A run is jammed when the lengths of this many steps in a row add up to no more than this. */
#define JAMMED_STEPS 8
#define JAMMED_TRAVEL 0.1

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
    watch->travel += s->step_length;
    watch->travel_steps++;
    if (watch->travel > JAMMED_TRAVEL || s->step_length == 0) watch->travel = watch->travel_steps = 0;
    return watch->travel_steps > JAMMED_STEPS;
}

SCP_API int scp_is_stuck(const scp_solver *s, scp_watch *watch, scp_residuals *residuals) {
    const scp_assessment *a = &s->assessment;
    const double size_of_f = scp_min(fabs(a->f), a->objective_size / s->model.objective_scale);
    int is_near;
    watch->idle++;
    note_fall(watch, &watch->error, a->certificate.error, SCP_REAL_FALL * watch->error);
    note_fall(watch, &watch->error_of_sums, a->error_of_sums, 0.5 * watch->error_of_sums);
    if (residuals->primal > 1e-6)
        note_fall(watch, &watch->violation, residuals->primal, SCP_REAL_FALL * watch->violation);
    if (a->infeasibility < 1e-2) note_fall(watch, &watch->f, a->f, watch->f - 1e-6 * size_of_f);
    residuals->needs_all_digits = watch->idle > 0 && watch->error < 1e-5;
    is_near = (watch->error_of_sums < 1e-6 && scp_is_quadratic_program(s->problem)) ||
              a->certificate.error <= s->settings->acceptable_tol;
    return is_jammed(s, watch) || watch->idle > (is_near ? FINAL_PATIENCE : PATIENCE);
}
