/* The solver runtime: C99 with no allocation, no global state and no I/O.
 *
 *     minimise f(x)  subject to  lower <= [x; g(x)] <= upper,  h(x) = 0,  G(x) in K
 *
 * "Rows" are the entries of [x; c] with c = [g; h; G]. Multipliers have one entry for each row,
 * and L = f + multipliers . rows. */
#ifndef SCP_H
#define SCP_H

#include <stddef.h>

/* A program that includes all.c defines this as `static`, so that two solvers can link together. */
#ifndef SCP_API
#define SCP_API
#endif

typedef enum {
    SCP_SOLVED,
    SCP_ALMOST_SOLVED,
    SCP_INFEASIBLE,
    SCP_UNBOUNDED,
    SCP_MAX_ITER,
    SCP_MAX_TIME,
    SCP_NOT_FINITE,
    SCP_STALLED,
    SCP_STOPPED,
    /* These two pass between the phases of a solve and are never returned. */
    SCP_RUNNING,
    SCP_DIVERGED
} scp_status;

typedef enum { SCP_IPM, SCP_AL, SCP_RESTORATION } scp_phase;
enum { SCP_ROW_BOUNDED, SCP_ROW_ZERO, SCP_ROW_NONNEGATIVE, SCP_ROW_IN_BLOCK };
enum { SCP_DEGREE_CONSTANT, SCP_DEGREE_AFFINE, SCP_DEGREE_QUADRATIC, SCP_DEGREE_GENERAL };
enum { SCP_ORTHANT, SCP_SECOND_ORDER, SCP_MATRIX, SCP_ALBERT, SCP_KINDS };
enum { SCP_CONSTANTS, SCP_VALUES, SCP_VARYING };
enum {
    SCP_TIME_OTHER,
    SCP_TIME_VALUES,
    SCP_TIME_DERIVATIVES,
    SCP_TIME_CONES,
    SCP_TIME_FACTOR,
    SCP_TIME_SOLVES,
    SCP_TIMERS
};

/* The problem's structure. routes/native/tables.py builds it, under the same names. */
/* clang-format off */
#define SCP_SIZES(X) \
    X(n) X(m) X(n_g) X(n_p) \
    X(quadratic)           /* f is at most quadratic */ \
    X(affine)              /* every row of c is at most affine */ \
    X(n_jacobian_varying) \
    X(n_hessian) \
    X(n_hessian_constant)  /* the leading Hessian entries, which belong to a quadratic f */ \
    X(n_blocks)            /* cone blocks other than the orthant */ \
    X(n_nodes)             /* order of the Newton matrix */ \
    X(n_supernodes) X(n_batches) \
    X(largest_update)      /* doubles of scratch that the factorisation needs */

#define SCP_TABLES(X) \
    X(row_kind)            /* for each row of c */ \
    X(row_degree)          /* in x. A row with a kink or a step is general, whatever its Jacobian. */ \
    X(row_left) X(row_right) /* in a matrix, the diagonal entries of its row and column; else its cone's first row */ \
    X(row_cone)            /* whether it belongs to a cone other than the orthant */ \
    X(jacobian_start) X(jacobian_row) /* by columns */ \
    X(jacobian_varying)    /* the nonzeros that depend on x */ \
    X(hessian_row) X(hessian_column) \
    X(block_kind) X(block_order) X(block_parts) \
    X(block_start)         /* a block's entries in the slack vector */ \
    X(block_row)           /* the row of c for each of those entries */ \
    X(block_expanded)      /* first index in expanded_position, or -1 for a condensed block */ \
    X(block_column_start)  /* a condensed block's columns of the Jacobian, in the order of elimination */ \
    X(column_node) X(column_start) \
    X(entry_nonzero) X(entry_coordinate) /* a column's nonzeros, and their coordinates in the block */ \
    X(entry_row) X(entry_column)         /* in a matrix block: part * order + row, and column */ \
    X(row_node)            /* each row's place in the Newton matrix, or -1 */ \
    X(node_sign)           /* the sign of its pivot in a convex problem */ \
    X(node_supernode) \
    X(diagonal_position) X(jacobian_position) X(hessian_position) X(expanded_position) /* in the factor */ \
    X(supernode_start) X(supernode_offset) X(pattern_start) X(pattern) \
    X(batch_start) X(update_link) X(update_place)
/* clang-format on */

typedef struct {
#define SCP_SIZE_FIELD(name) int name;
#define SCP_TABLE_FIELD(name) const int *name;
    SCP_SIZES(SCP_SIZE_FIELD)
    SCP_TABLES(SCP_TABLE_FIELD)
} scp_problem;

/* As in options.py. Zero for mu or rho leaves the choice to the solver. */
/* clang-format off */
#define SCP_PARAMETERS(X) \
    X(tol) X(acceptable_tol) X(mu) X(mu_decrease) X(rho) X(rho_increase) X(contraction) X(multiplier_bound) X(epsilon) X(epsilon_decrease)
/* clang-format on */

typedef struct {
    int method; /* SCP_IPM or SCP_AL */
    int max_iter;
    int one_subproblem; /* solve (16) at mu, or (8) at rho, to epsilon and in the user's units */
#define SCP_PARAMETER_FIELD(name) double name;
    SCP_PARAMETERS(SCP_PARAMETER_FIELD)
} scp_settings;

/* As in analysis/certificate.py. */
typedef struct {
    double stationarity, equality_violation, cone_violation, complementarity, equality_complementarity;
    double split_inside, split_outside, gap, multiplier_violation, error;
} scp_certificate;

typedef struct {
    double iteration, phase, f;
    scp_certificate certificate;
    double multiplier_norm, mu, rho, step, regularization;
} scp_record;

/* Fortran's BLAS and LAPACK, for large blocks. */
typedef struct {
    void (*dgemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                  int *);
    void (*dtrsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
    void (*dpotrf)(char *, int *, double *, int *, int *);
    void (*dsyevd)(char *, char *, int *, double *, int *, double *, double *, int *, int *, int *, int *);
} scp_blas;

/* What the host program supplies. All but `evaluate` may be null. */
typedef struct {
    void *context;
    /* Runs one of the three Functions of model/derivatives.py. Returns nonzero if it failed. */
    int (*evaluate)(void *context, int function, const double **inputs, double **outputs);
    /* Sees each iteration, in the user's units. Returns SCP_RUNNING, or the status to end with. */
    scp_status (*observe)(void *context, const scp_record *record, const double *rows, const double *multipliers);
    double (*clock)(void);
    const scp_blas *blas;
} scp_host;

/* A bound of this magnitude is none. */
#define SCP_INFINITE_BOUND 1e19

/* `units` holds one for each row, and then that of f. */
typedef struct {
    const double *x0, *p;
    const double *lower, *upper; /* over [x; g] */
    const double *multipliers;   /* null for a cold start */
    const double *units;         /* of an earlier solve, or null; a warm start then fits none */
} scp_input;

typedef struct {
    double *x, *c, *multipliers, *units; /* arrays of the caller's, apart from the input's */
    double f;
    scp_certificate certificate;
    int iterations, recovered, cold_restart;
    int derivative_calls, factorizations;
    double seconds[SCP_TIMERS];
} scp_output;

typedef struct {
    double *reals;
    int *integers;
    size_t n_reals, n_integers;
} scp_memory;

/* Solves in `memory`, whose arrays must have the lengths that scp_measure gives. */
SCP_API scp_status scp_solve(const scp_problem *problem, const scp_settings *settings, const scp_host *host,
                             const scp_input *input, scp_output *output, scp_memory memory);

#ifdef SCP_WITH_MEASURE
SCP_API scp_memory scp_measure(const scp_problem *problem, int with_blas);
#endif

#endif
