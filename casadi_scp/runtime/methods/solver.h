/* What the methods share: the parts of the solver, the iterate and the step. */
#ifndef SCP_SOLVER_H
#define SCP_SOLVER_H

#include "../linear/kkt.h"
#include "../problem/certificate.h"
#include "../problem/units.h"

/* A residual has really fallen if no more than this share of it is left. */
#define SCP_REAL_FALL 0.9
/* A step shorter than this is no evidence that its subproblem is solved. */
#define SCP_SHORT_STEP 0.3

/* A cold start keeps this share of a variable's unit between it and its bounds. */
#define SCP_BOUND_MARGIN 0.05
/* Of a variable's extent: enough to leave a saddle. */
#define SCP_SMALL_NUDGE 1e-2

/* What points are compared by. */
typedef struct {
    double error, infeasibility, f, objective_size;
    double violation; /* in the user's units */
} scp_merit;

/* What the output holds. Each kind gives way to fewer points than the one before. */
typedef enum { SCP_NO_POINT, SCP_BEST_POINT, SCP_WITNESS, SCP_SADDLE, SCP_SOLUTION, SCP_FAR_POINT } scp_holding;

typedef struct {
    scp_holding holding;
    scp_merit best;
    int was_feasible, recorded;
    int has_ray; /* the last step of a quadratic program descends for ever */
    int idle_polish;
    double roughness;        /* at its last real fall */
    double horizon, start_f; /* x beyond the horizon, with f far below the start's, counts as diverging */
} scp_progress;

typedef struct {
    double weight;    /* of trace(z) in the barrier, which keeps z from running off where the solutions are unbounded */
    double *gradient; /* minus that of trace(G) */
} scp_damping;

typedef struct {
    double *estimate;  /* the paper's hatted multipliers */
    double *predicted; /* the multipliers that the last step predicted */
    double *gradient;  /* (7) */
    double stiffness;  /* of the equalities, as a factor on rho */
} scp_lagrangian;

typedef struct {
    scp_point point; /* the iterate before a leap */
    double *sigma;
    int is_leaping; /* the iterate is at the final mu, where only another leap can go on */
    int leaps;
    int is_cold; /* the multipliers have been given up */
} scp_warm;

typedef struct {
    const scp_problem *problem;
    const scp_settings *settings;
    const scp_host *host;
    const scp_input *input;
    scp_output *output; /* holds the best point so far */

    scp_clock clock;
    scp_cones cones;
    scp_model model;
    scp_fit fit;
    scp_assessment assessment;
    scp_kkt kkt;
    scp_progress progress;
    scp_damping damping;
    scp_lagrangian lagrangian;
    scp_warm warm;

    scp_point point, trial;
    double *sigma, *trial_sigma;
    int has_moved; /* since the derivatives were taken */
    scp_direction step, spare;
    double *gradient, *target, *residual; /* the right sides of the Newton equations */
    double *dual_residual;                /* the gradient of the Lagrangian of the problem being solved */
    double *center;                       /* minus the barrier's gradient at z */
    double *margin; /* what each entry of G is asked to keep in hand; negative where it is relaxed */
    scp_phase phase;
    double mu, rho, step_length;
    double typical_extent; /* the geometric mean over the variables of f */
    double brake;          /* in restoration, the shift of the curved variables over mu */

    double *scratch_x, *scratch_rows, *scratch_G[2]; /* belong to the function that fills them */
} scp_solver;

/* The mu at which the gap is the size of the objective. */
static inline double scp_natural_mu(const scp_solver *s) {
    return s->assessment.objective_size / scp_max(1, s->cones.degree);
}

/* The first mu of a cold start, which is the unit that the fit gave to f. */
static inline double scp_cold_mu(const scp_solver *s) {
    return s->output->units[s->problem->n + s->problem->m] * s->model.objective_scale;
}

static inline double scp_cold_gap(const scp_solver *s) { return scp_cold_mu(s) * scp_max(1, s->cones.degree); }

/* The size of f that the steps aim by. The floors of F are in the user's units, which may be far too large for this f.
 */
static inline double scp_aimed_size(const scp_solver *s) {
    return scp_min(s->assessment.objective_size, scp_max(scp_cold_gap(s), fabs(s->point.f)));
}

/* workspace.c */
SCP_API void scp_lay_out_memory(scp_solver *s, scp_memory *memory, int with_blas);

/* iterate.c */
SCP_API int scp_try_step(scp_solver *s, double length, const double *dx);
SCP_API void scp_accept_trial(scp_solver *s);
SCP_API int scp_move(scp_solver *s, const double *dx);
SCP_API const double *scp_way_to(scp_solver *s, const double *user_x);
SCP_API int scp_weigh_cones(scp_solver *s);
SCP_API void scp_find_room(scp_solver *s, scp_direction *direction);
SCP_API double scp_largest_violation(scp_solver *s, const double *G);
SCP_API void scp_split(scp_solver *s, double mu, double rho);
SCP_API void scp_find_residual(const scp_solver *s, const scp_point *point, double *residual);
SCP_API void scp_set_equality_give(scp_solver *s, double give);
SCP_API int scp_rescale_objective(scp_solver *s);
SCP_API int scp_rescale(scp_solver *s);

/* progress.c */
SCP_API double scp_user_tolerance(const scp_solver *s);
SCP_API double scp_almost_tolerance(const scp_solver *s);
SCP_API void scp_keep_point(scp_solver *s, scp_holding holding);
SCP_API int scp_is_much_better(const scp_solver *s, scp_merit now, scp_merit before);
SCP_API int scp_hides_violation(const scp_solver *s);
SCP_API scp_status scp_assess(scp_solver *s);
SCP_API int scp_is_ray(scp_solver *s);

/* start.c */
SCP_API void scp_move_inside(scp_solver *s, double margin);
SCP_API int scp_begin_cold(scp_solver *s, scp_unit_source source);
SCP_API int scp_begin_warm(scp_solver *s);
SCP_API int scp_nudge(scp_solver *s, double size, int seed);
SCP_API int scp_start_cold(scp_solver *s, double mu);
SCP_API int scp_start_centered(scp_solver *s, double mu, double rho);
SCP_API int scp_start_from_step(scp_solver *s);

/* direction.c */
typedef struct {
    double dual, primal, mean_product;
    int needs_all_digits; /* the solve is nearly over, and the last step gained nothing */
} scp_residuals;

SCP_API scp_residuals scp_measure_residuals(scp_solver *s);
SCP_API double scp_final_mu(const scp_solver *s);
SCP_API int scp_probe(scp_solver *s, double mu);
SCP_API void scp_find_corrected_step(scp_solver *s, const scp_residuals *residuals);
SCP_API int scp_is_blocked_by_bounds(const scp_solver *s, const scp_direction *direction);
SCP_API void scp_find_widened_step(scp_solver *s, const scp_residuals *residuals);
SCP_API void scp_find_plain_step(scp_solver *s, const scp_residuals *residuals, int from_probe);

/* line_search.c */
enum { SCP_FILTER_SIZE = 32 };
typedef struct {
    double violation[SCP_FILTER_SIZE], objective[SCP_FILTER_SIZE];
    int count;
    double mu, largest_violation, small_violation;
    double log_det; /* at the current point */
    double promise; /* how much the last direction would change the barrier objective, to first order */
} scp_filter;

typedef enum { SCP_FIRST_TRIAL_ONLY, SCP_BACKTRACK } scp_search;
SCP_API scp_filter scp_new_filter(scp_solver *s);
SCP_API int scp_filter_search(scp_solver *s, scp_filter *filter, scp_search search);

/* schedule.c */
enum { SCP_REMEMBERED_ERRORS = 4 };
typedef struct {
    int is_easy; /* the last step was a whole Newton step, and solved its subproblem */
    int is_held, holds, steps, centring_steps;
    double last_error; /* of the certificate */
    double errors[SCP_REMEMBERED_ERRORS];
} scp_schedule;

SCP_API int scp_needs_centring(const scp_solver *s, scp_schedule *schedule);
SCP_API void scp_update_schedule(scp_solver *s, scp_schedule *schedule, const scp_residuals *residuals, double promise);
SCP_API double scp_mu_from_probe(scp_solver *s, const scp_residuals *residuals);

/* stall.c */
typedef struct {
    double error, error_of_sums, violation, f; /* each at its last real fall */
    double travel;                             /* the summed lengths of the last `travel_steps` steps */
    int idle, travel_steps;
} scp_watch;

SCP_API scp_watch scp_new_watch(void);
SCP_API int scp_is_stuck(const scp_solver *s, scp_watch *watch, scp_residuals *residuals);

/* warm.c */
typedef enum { SCP_STEP_FAILED, SCP_STEP_TAKEN, SCP_STEP_OPEN, SCP_STARTED_ANEW } scp_step_result;
SCP_API scp_status scp_start_warm(scp_solver *s);
SCP_API scp_step_result scp_warm_step(scp_solver *s, const scp_residuals *residuals);

/* interior_point.c */
typedef enum { SCP_FROM_GUESS, SCP_FROM_PATH, SCP_FROM_WARM } scp_origin;
SCP_API scp_status scp_interior_point(scp_solver *s, scp_origin origin);

/* semismooth.c and lagrangian.c */
typedef struct {
    double rho, mu; /* with mu > 0 the projection is smoothed by the barrier */
    double epsilon; /* stop at a gradient this small, */
    int most_steps; /* or after this many steps */
    double damping; /* carried from call to call */
    double gradient_norm;
} scp_penalty;

SCP_API scp_status scp_minimize_penalty(scp_solver *s, scp_penalty *penalty);
SCP_API scp_status scp_augmented_lagrangian(scp_solver *s, scp_penalty penalty);

/* restoration.c */
SCP_API scp_status scp_restore(scp_solver *s, double depth, double margin);

/* recovery.c */
SCP_API scp_status scp_recover(scp_solver *s);

#endif
