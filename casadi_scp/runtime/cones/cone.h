/* One simple cone. Elements are coordinate vectors as in the Python package, with the plain dot product.
 *
 * A block holds one positive definite operator W, its weight in the Newton system. `scale` makes it the
 * Nesterov-Todd operator, with W z = sigma. `linearize` makes it rho times the derivative of `project`. */
#ifndef SCP_CONE_H
#define SCP_CONE_H

#include "../base/dense.h"

/* One cone, or a group of `count` equal ones whose coordinates follow each other. Only small second-order cones form
 * groups, and only `shift`, `log_det`, `scale`, `weigh`, `longest_step` and `second_order_term` take one.
 *
 * A group consists of packs of SCP_QUAD cones, whose states are interleaved field by field. */
typedef struct {
    int order, parts, dim; /* of one cone */
    int count, is_packed;
    double *state;   /* W, kept between calls */
    double *scratch; /* shared by all blocks */
    int *marks;      /* shared too; twice the largest matrix order */
    const scp_eigen_work *eigen;
    int may_turn; /* `scale` may choose the weight of turning.c instead */
} scp_block;

/* Some columns of a block's Jacobian. Column i has the entries from start[i] to before start[i + 1], and at least one.
 * The other arrays are over the entries; see entry_coordinate, entry_row and entry_column in scp.h. */
typedef struct {
    int count;
    const int *start, *coordinate, *row, *column;
    const double *value;
} scp_columns;

typedef struct {
    size_t state, scratch;
    int eigen_order;
    int degree; /* <z, sigma> = degree * mu on the central path */
} scp_cone_size;

typedef struct {
    scp_cone_size (*size)(const scp_block *block);
    /* u += amount * identity */
    void (*shift)(const scp_block *block, double amount, double *u);
    void (*product)(const scp_block *block, const double *u, const double *v, double *out);
    double (*least_eigenvalue)(const scp_block *block, const double *u);
    /* Minus the barrier: the sum of the eigenvalues' logarithms. Not finite outside the cone's interior. */
    double (*log_det)(const scp_block *block, const double *u);
    /* The proximal map of smoothing * barrier, which is the projection at zero smoothing.
     * If smoothing > 0, returns log_det(out - u), and otherwise 0. */
    double (*project)(const scp_block *block, const double *u, double smoothing, double *out);

    /* Returns 0 if z or sigma is not inside the cone. `center` becomes minus the barrier's gradient at z. */
    int (*scale)(const scp_block *block, const double *z, const double *sigma, double *center);
    void (*linearize)(const scp_block *block, const double *u, double smoothing, double rho);
    /* out = W u, or its inverse */
    void (*weigh)(const scp_block *block, const double *u, int inverse, double *out);

    /* The rest follow `scale`. The longest step along du, up to `limit`, that keeps z (or sigma) in the cone. */
    double (*longest_step)(const scp_block *block, const double *u, const double *du, int is_dual, double limit);
    /* The term dz o dsigma that Newton's method drops from z o sigma = mu e, in the units of sigma. */
    void (*second_order_term)(const scp_block *block, const double *dz, const double *dsigma, double *out);

    /* Optional shortcut: out[i] = column i . W column j, for i >= j. */
    void (*pair_columns)(const scp_block *block, const scp_columns *columns, int j, double *out);
} scp_cone;

SCP_API scp_cone scp_orthant(void);
SCP_API scp_cone scp_second_order(void);
SCP_API scp_cone scp_matrix(void);
SCP_API scp_cone scp_albert(void);

/* The proximal map of -smoothing * log, without cancellation. */
static inline double scp_smooth_plus(double t, double smoothing) {
    double root;
    if (smoothing == 0) return scp_max(0, t);
    root = sqrt(t * t + 4 * smoothing);
    return t > 0 ? (t + root) / 2 : 2 * smoothing / (root - t);
}

/* Its divided difference between a and b, which is its derivative where they meet. Needs smoothing > 0. */
static inline double scp_smooth_slope(double a, double b, double smoothing) {
    const double high_a = scp_smooth_plus(a, smoothing), high_b = scp_smooth_plus(b, smoothing);
    return (high_a + high_b) / (high_a + smoothing / high_a + high_b + smoothing / high_b);
}

/* Sums logarithms by multiplying their arguments, which is several times faster. */
typedef struct {
    double sum, product;
} scp_log_sum;

static inline void scp_log_add(scp_log_sum *logs, double value) {
    logs->product *= value > 0 ? value : NAN;
    if (logs->product > 1e-100 && logs->product < 1e100) return;
    logs->sum += log(logs->product);
    logs->product = 1;
}

static inline double scp_log_total(scp_log_sum logs) { return logs.sum + log(logs.product); }

#endif
