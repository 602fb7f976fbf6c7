/* What the methods share: the parts of the solver, the iterate and the step. */
#ifndef SCP_SOLVER_H
#define SCP_SOLVER_H

#include "../linear/kkt.h"
#include "../problem/certificate.h"

typedef struct {
    int has_best, has_solution; /* what the output holds */
    int was_feasible;
    int recorded, polish_steps;
    int attempt_end;         /* the iteration at which the running attempt counts as stalled */
    double horizon, start_f; /* x beyond the horizon, with f far below the start's, counts as diverging */
} scp_progress;

typedef struct {
    double weight;    /* of trace(z) in the barrier, which keeps z from running off where the solutions are unbounded */
    double *gradient; /* minus that of trace(G) */
    double excess;    /* by which the final mu falls, so that the damping does not show */
} scp_damping;

typedef struct {
    double *estimate;  /* the paper's hatted multipliers */
    double *predicted; /* the multipliers that the last step predicted */
    double *gradient;  /* (7) */
    double *stiffness; /* a factor on rho for each block, then the orthant, then the equalities */
} scp_lagrangian;

typedef struct {
    const scp_problem *problem;
    const scp_settings *settings;
    const scp_host *host;
    const scp_input *input;
    scp_output *output; /* holds the best point so far */

    scp_clock clock;
    scp_cones cones;
    scp_model model;
    scp_assessment assessment;
    scp_kkt kkt;
    scp_progress progress;
    scp_damping damping;
    scp_lagrangian lagrangian;

    scp_point point, trial;
    double *sigma, *trial_sigma;
    int has_moved; /* since scp_begin_at */
    scp_direction step, spare;
    double *gradient, *target, *residual; /* the right sides of the Newton equations */
    double *center;                       /* minus the barrier's gradient at z */
    scp_phase phase;
    double mu, rho, step_length;

    double *scratch_x, *scratch_rows, *scratch_G; /* belong to the function that fills them */
} scp_solver;

/* workspace.c */
SCP_API void scp_lay_out_memory(scp_solver *s, scp_memory *memory, int with_blas);

/* iterate.c */
SCP_API int scp_try_step(scp_solver *s, double length, const double *dx);
SCP_API void scp_accept_trial(scp_solver *s);
SCP_API int scp_move(scp_solver *s, const double *dx);
SCP_API int scp_weigh_cones(scp_solver *s);
SCP_API void scp_find_room(scp_solver *s, scp_direction *direction);
SCP_API void scp_split(scp_solver *s, double mu, double rho);

/* progress.c */
SCP_API void scp_keep_point(scp_solver *s);
SCP_API scp_status scp_assess(scp_solver *s);
SCP_API int scp_is_ray(scp_solver *s);

/* start.c */
#define SCP_COLD_MARGIN 1e-2
SCP_API int scp_begin_at(scp_solver *s, const double *user_x, double margin);
SCP_API int scp_nudge(scp_solver *s, double size, int seed);
SCP_API int scp_start_cold(scp_solver *s, double mu);
SCP_API int scp_start_centered(scp_solver *s, double mu);
SCP_API int scp_start_from_step(scp_solver *s);

/* direction.c */
typedef struct {
    double dual, primal, mean_product;
    int needs_all_digits; /* the solve is nearly over, and the last step gained nothing */
} scp_residuals;

SCP_API double scp_final_mu(const scp_solver *s);
SCP_API int scp_probe(scp_solver *s, double mu);
SCP_API double scp_mu_from_probe(const scp_solver *s, const scp_residuals *residuals);
SCP_API void scp_find_corrected_step(scp_solver *s, const scp_residuals *residuals);
SCP_API void scp_find_plain_step(scp_solver *s, const scp_residuals *residuals, int from_probe);

/* line_search.c */
enum { SCP_FILTER_SIZE = 32 };
typedef struct {
    double violation[SCP_FILTER_SIZE], objective[SCP_FILTER_SIZE];
    int count;
    double mu, largest_violation, small_violation;
    double log_det; /* at the current point */
} scp_filter;

typedef enum { SCP_FIRST_TRIAL_ONLY, SCP_BACKTRACK } scp_search;
SCP_API scp_filter scp_new_filter(scp_solver *s);
SCP_API int scp_filter_search(scp_solver *s, scp_filter *filter, scp_search search);

/* interior_point.c and warm.c */
typedef enum { SCP_FROM_GUESS, SCP_FROM_PATH } scp_origin;
SCP_API scp_status scp_interior_point(scp_solver *s, scp_origin origin);
SCP_API scp_status scp_warm_newton(scp_solver *s);

/* semismooth.c and lagrangian.c */
typedef struct {
    double rho, mu;       /* with mu > 0 the projection is smoothed by the barrier */
    double epsilon;       /* stop at a gradient this small, */
    double decrement;     /* or when a step promises less than this times mu, */
    double feasible_at;   /* or at this violation, if it is positive, */
    int most_steps;       /* or after this many steps */
    int linear_only;      /* the curved variables stay where they are */
    double damping;       /* carried from call to call */
    double gradient_norm; /* the results */
    int ran_out;
} scp_penalty;

SCP_API int scp_begin_penalty(scp_solver *s, scp_phase phase);
SCP_API scp_status scp_minimize_penalty(scp_solver *s, scp_penalty *penalty);
SCP_API scp_status scp_augmented_lagrangian(scp_solver *s, scp_penalty penalty);

/* run.c */
SCP_API scp_status scp_run_cold(scp_solver *s, int method);
SCP_API scp_status scp_run_warm(scp_solver *s);

/* restoration.c and recovery.c */
SCP_API scp_status scp_minimize_violation(scp_solver *s);
SCP_API scp_status scp_restore_deeply(scp_solver *s, int attempt);
SCP_API scp_status scp_recover(scp_solver *s);
SCP_API scp_status scp_leave_saddle(scp_solver *s);

#endif
