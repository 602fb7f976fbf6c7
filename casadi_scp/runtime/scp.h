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

/* The problem's structure. routes/native/tables.py builds it, under the same names.
 *
 * Blocks are the cones other than the orthant. They come in this order: packed, other condensed, kept.
 * Nodes are the rows of the Newton matrix, in the order of elimination. A position is an index into the factor; the one
 * past its end takes what belongs nowhere. */
/* clang-format off */
#define SCP_SIZES(X) \
    X(n) X(m) X(n_g) X(n_p) \
    X(n_scalar_rows)       /* the rows of c from this one on lie in blocks */ \
    X(quadratic)           /* f is at most quadratic */ \
    X(affine)              /* every row of c is at most affine */ \
    X(n_jacobian_varying) \
    X(n_hessian) \
    X(n_hessian_constant)  /* the leading Hessian entries, which belong to a quadratic f */ \
    X(n_blocks) \
    X(n_condensed)         /* the leading blocks, which add J' W J to the Hessian; the rest keep their rows as nodes */ \
    X(n_packed)            /* the leading blocks that form groups; see cones/cone.h */ \
    X(n_groups) X(n_nodes) X(n_supernodes) X(n_batches) \
    X(largest_update)      /* doubles of scratch that the factorisation needs */

#define SCP_TABLES(X) \
    /* For each row of c. */ \
    X(row_kind) \
    X(row_degree)          /* in x. A row with a kink or a step is general, whatever its Jacobian. */ \
    X(row_left) X(row_right) /* in a matrix, the diagonal entries of its row and column; else its cone's first row */ \
    X(row_cone)            /* whether it belongs to a cone other than the orthant */ \
    /* The derivatives. Both come column by column, and the Hessian has one triangle. */ \
    X(jacobian_start) X(jacobian_row) X(jacobian_column) \
    X(jacobian_varying)    /* the nonzeros that depend on x */ \
    X(hessian_row) X(hessian_column) \
    /* For each block. */ \
    X(block_kind) X(block_order) X(block_parts) \
    X(block_start)         /* its entries in the slack vector */ \
    X(block_row)           /* the row of c for each of those entries */ \
    X(block_column_start)  /* its columns, if it is condensed */ \
    X(block_kept_start)    /* its first index in kept_position, if it is kept */ \
    X(group_start)         /* the blocks of each group */ \
    /* For each column of the Jacobian in each condensed block, in the order of elimination. */ \
    X(column_node) \
    X(column_start)        /* its entries */ \
    X(column_link) X(column_place) /* as update_link and update_place, with a block's columns in place of rows */ \
    /* For each entry of those columns. */ \
    X(entry_nonzero) X(entry_node) X(entry_slack) /* its index in the Jacobian, among the nodes and in the slack vector */ \
    X(entry_coordinate)    /* within the block */ \
    X(entry_row) X(entry_column) /* in a matrix block: part * order + row, and column */ \
    X(entry_packed)        /* in a packed block: its index among the dense columns of all such blocks */ \
    /* The Newton matrix. */ \
    X(row_node)            /* for each row of [x; c], or -1 */ \
    X(row_position)        /* of the diagonal, for each variable and each of the first n_scalar_rows rows of c */ \
    X(node_sign)           /* the sign of its pivot in a convex problem */ \
    X(diagonal_position)   /* for each node */ \
    X(jacobian_position) X(hessian_position) X(kept_position) \
    /* The panels of its factor; see linear/ldl.h. */ \
    X(supernode_start)     /* each one's nodes */ \
    X(supernode_offset)    /* its positions */ \
    X(pattern_start) X(pattern) /* the node of each of its rows */ \
    /* For its rows j <= i, update_place[update_link[pattern_start + j] + i] is the row of i in the panel of j. */ \
    X(update_link) X(update_place) \
    X(batch_start)         /* the panels of each batch */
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
