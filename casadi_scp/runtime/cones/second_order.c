/* The second-order cone {(t, v) : |v| <= t}, with eigenvalues t - |v| and t + |v|.
 *
 * W has three eigenvalues: along (1, axis), along (1, -axis), and across both. Its trace product is twice
 * the dot product, which is where the factors of two in the barrier come from. */
#include "cone.h"

/* The state. The scaled point follows the axis. A block that turns (see turning.c) has z's eigenvalues as its ROOTS. */
enum { WEIGHTS = 0, ROOTS = 3, POINT_DET = 6, TURNS = 7, AXIS = 8 };
enum { HIGH, LOW, ACROSS };
enum { SMALL_DIM = 4 };
/* An element is near the boundary if its determinant is below this share of its head's square. */
#define NEAR_BOUNDARY 0.4
/* In radians, for one step of a block that turns. */
#define MOST_TURN 0.5

static scp_cone_size lorentz_size(const scp_block *block) {
    scp_cone_size size = {AXIS + 2 * (size_t)block->dim, 3 * (size_t)block->dim, 0, 2};
    return size;
}

SCP_INLINE double tail_dot(int dim, const double *u, const double *v) {
    double sum = 0;
    for (int i = 1; i < dim; i++) sum += u[i] * v[i];
    return sum;
}

SCP_INLINE double tail_norm(int dim, const double *u) { return sqrt(tail_dot(dim, u, u)); }

/* Not positive outside the cone. */
SCP_INLINE double determinant(int dim, const double *u) {
    const double radius = tail_norm(dim, u);
    return (u[0] - radius) * fabs(u[0] + radius);
}

static void lorentz_shift(const scp_block *block, double amount, double *u) {
    (void)block;
    u[0] += amount;
}

SCP_INLINE void lorentz_product(const scp_block *block, const double *u, const double *v, double *out) {
    out[0] = u[0] * v[0] + tail_dot(block->dim, u, v);
    for (int i = 1; i < block->dim; i++) out[i] = u[0] * v[i] + v[0] * u[i];
}

static double lorentz_least_eigenvalue(const scp_block *block, const double *u) {
    return u[0] - tail_norm(block->dim, u);
}

static double lorentz_log_det(const scp_block *block, const double *u) {
    const double det = determinant(block->dim, u);
    return det > 0 ? log(det) : NAN;
}

static double lorentz_project(const scp_block *block, const double *u, double smoothing, double *out) {
    const double radius = tail_norm(block->dim, u), doubled = 2 * smoothing;
    const double high = scp_smooth_plus(u[0] + radius, doubled), low = scp_smooth_plus(u[0] - radius, doubled);
    double slope;
    if (smoothing > 0) slope = scp_smooth_slope(u[0] + radius, u[0] - radius, doubled);
    else slope = low > 0 ? 1 : high > 0 ? high / (2 * radius) : 0;
    out[0] = low > 0 && smoothing == 0 ? u[0] : (high + low) / 2;
    for (int i = 1; i < block->dim; i++) out[i] = slope * u[i];
    return smoothing > 0 ? log(doubled / high * (doubled / low)) : 0;
}

/* Applies the operator with W's eigenvectors and the three given eigenvalues. */
SCP_INLINE void apply_along_axis(const scp_block *block, const double *factors, const double *u, double *out) {
    const double *axis = block->state + AXIS, along = tail_dot(block->dim, axis, u);
    const double high = factors[HIGH] * (u[0] + along) / 2, low = factors[LOW] * (u[0] - along) / 2;
    const double across = factors[ACROSS];
    out[0] = high + low;
    for (int i = 1; i < block->dim; i++) out[i] = across * (u[i] - along * axis[i]) + (high - low) * axis[i];
}

SCP_INLINE void apply_inverse(const scp_block *block, const double *factors, const double *u, double *out) {
    const double inverses[3] = {1 / factors[HIGH], 1 / factors[LOW], 1 / factors[ACROSS]};
    apply_along_axis(block, inverses, u, out);
}

/* Normalises the stored axis and returns the length that it had. */
SCP_INLINE double normalize_axis(const scp_block *block) {
    double *axis = block->state + AXIS;
    const double length = tail_norm(block->dim, axis), inverse = length > 0 ? 1 / length : 0;
    for (int i = 1; i < block->dim; i++) axis[i] *= inverse;
    return length;
}

/* W in the frame of z: each eigenvalue of sigma over that of z, and across them the curvature of the boundary. */
SCP_INLINE void scale_to_turn(const scp_block *block, const double *z, const double *sigma, double *center) {
    const int dim = block->dim;
    const double twice_inverse = 2 / determinant(dim, z);
    double *eigenvalues = block->state + ROOTS, *weights = block->state + WEIGHTS, *axis = block->state + AXIS;
    double radius, sigma_along;
    center[0] = twice_inverse * z[0];
    for (int i = 1; i < dim; i++) {
        axis[i] = -z[i];
        center[i] = -twice_inverse * z[i];
    }
    radius = normalize_axis(block);
    sigma_along = tail_dot(dim, axis, sigma);
    eigenvalues[HIGH] = z[0] - radius;
    eigenvalues[LOW] = z[0] + radius;
    weights[HIGH] = (sigma[0] + sigma_along) / eigenvalues[HIGH];
    weights[LOW] = (sigma[0] - sigma_along) / eigenvalues[LOW];
    weights[ACROSS] = sigma[0] / z[0];
}

SCP_INLINE int sized_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    const int dim = block->dim;
    const double det_z = determinant(dim, z), det_sigma = determinant(dim, sigma);
    double *roots = block->state + ROOTS, *axis = block->state + AXIS, unit_z, unit_sigma, overlap, stretch;
    if (!(det_z > 0 && det_sigma > 0)) return 0;
    block->state[TURNS] = block->may_turn && det_z < NEAR_BOUNDARY * z[0] * z[0] &&
                          det_sigma < NEAR_BOUNDARY * sigma[0] * sigma[0] &&
                          tail_dot(dim, z, sigma) < -z[0] * sigma[0] / 2;
    if (block->state[TURNS]) {
        scale_to_turn(block, z, sigma, center);
        return 1;
    }
    unit_z = 1 / sqrt(det_z);
    unit_sigma = 1 / sqrt(det_sigma);
    overlap = scp_max(1, (z[0] * sigma[0] + tail_dot(dim, z, sigma)) * unit_z * unit_sigma);
    center[0] = 2 * unit_z * unit_z * z[0];
    for (int i = 1; i < dim; i++) {
        axis[i] = sigma[i] * unit_sigma - z[i] * unit_z;
        center[i] = -2 * unit_z * unit_z * z[i];
    }
    stretch = (sigma[0] * unit_sigma + z[0] * unit_z + normalize_axis(block)) / sqrt(2 + 2 * overlap);
    roots[ACROSS] = sqrt(unit_z / unit_sigma);
    roots[HIGH] = roots[ACROSS] * stretch;
    roots[LOW] = roots[ACROSS] / stretch;
    for (int k = 0; k < 3; k++) block->state[WEIGHTS + k] = roots[k] * roots[k];
    apply_along_axis(block, roots, z, axis + dim);
    block->state[POINT_DET] = 1 / (unit_z * unit_sigma);
    return 1;
}

static void lorentz_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    double *weights = block->state + WEIGHTS, radius;
    scp_copy(block->dim, u, block->state + AXIS);
    radius = normalize_axis(block);
    weights[HIGH] = rho * scp_smooth_slope(u[0] + radius, u[0] + radius, 2 * smoothing);
    weights[LOW] = rho * scp_smooth_slope(u[0] - radius, u[0] - radius, 2 * smoothing);
    weights[ACROSS] = rho * scp_smooth_slope(u[0] + radius, u[0] - radius, 2 * smoothing);
}

SCP_INLINE void sized_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    if (inverse) apply_inverse(block, block->state + WEIGHTS, u, out);
    else apply_along_axis(block, block->state + WEIGHTS, u, out);
}

/* Keeps both eigenvalues positive to first order. sigma will turn with z, so only z's turn is limited. */
SCP_INLINE double longest_turning_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                       double limit) {
    const int dim = block->dim;
    const double *axis = block->state + AXIS, u_along = tail_dot(dim, axis, u), du_along = tail_dot(dim, axis, du);
    const double across = sqrt(scp_max(0, tail_dot(dim, du, du) - du_along * du_along));
    for (int side = -1; side <= 1; side += 2) {
        const double eigenvalue = u[0] + side * u_along, change = du[0] + side * du_along;
        if (eigenvalue + limit * change < 0) limit = -eigenvalue / change;
    }
    return !is_dual && limit * across > MOST_TURN * u[0] ? MOST_TURN * u[0] / across : limit;
}

SCP_INLINE double sized_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                     double limit) {
    const int dim = block->dim;
    const double head = u[0] + limit * du[0];
    double square = 0, unit, along, lift;
    if (block->state[TURNS]) return longest_turning_step(block, u, du, is_dual, limit);
    for (int i = 1; i < dim; i++) square += (u[i] + limit * du[i]) * (u[i] + limit * du[i]);
    if (head > 0 && head * head > square) return limit;
    /* The least eigenvalue of du, seen from the frame in which u is the identity. */
    unit = 1 / sqrt(determinant(dim, u));
    along = (u[0] * du[0] - tail_dot(dim, u, du)) * unit;
    lift = (along + du[0]) / (u[0] * unit + 1) * unit;
    square = 0;
    for (int i = 1; i < dim; i++) square += (du[i] - lift * u[i]) * (du[i] - lift * u[i]);
    return 1 / scp_max(1 / limit, (sqrt(square) - along) * unit);
}

/* As in an orthant, for the two eigenvalues. */
SCP_INLINE void turning_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    const double *axis = block->state + AXIS, *eigenvalues = block->state + ROOTS;
    const double dz_along = tail_dot(block->dim, axis, dz), dsigma_along = tail_dot(block->dim, axis, dsigma);
    const double high = (dz[0] + dz_along) * (dsigma[0] + dsigma_along) / eigenvalues[HIGH] / 2;
    const double low = (dz[0] - dz_along) * (dsigma[0] - dsigma_along) / eigenvalues[LOW] / 2;
    out[0] = high + low;
    for (int i = 1; i < block->dim; i++) out[i] = (high - low) * axis[i];
}

SCP_INLINE void sized_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    const int dim = block->dim;
    const double *roots = block->state + ROOTS, *point = block->state + AXIS + dim, inverse = 1 / point[0];
    double room[3 * SMALL_DIM], *primal = dim <= SMALL_DIM ? room : block->scratch, *dual = primal + dim,
                                *term = dual + dim;
    if (block->state[TURNS]) {
        turning_second_order_term(block, dz, dsigma, out);
        return;
    }
    apply_along_axis(block, roots, dz, primal);
    apply_inverse(block, roots, dsigma, dual);
    lorentz_product(block, primal, dual, term);
    term[0] = (point[0] * term[0] - tail_dot(dim, point, term)) / block->state[POINT_DET]; /* divides by the point */
    for (int i = 1; i < dim; i++) term[i] = (term[i] - term[0] * point[i]) * inverse;
    apply_along_axis(block, roots, term, out);
}

/* Friction and thrust cones come by the hundred, with three or four coordinates. With that number as a constant, the
 * kernels of a Newton step have no loops, and the processor overlaps the work of neighbouring cones. */
#define WITH_CONSTANT_DIM(statement)                                                                                   \
    scp_block sized = {0, 0, block->dim, block->state, block->scratch, NULL, NULL, block->may_turn};                   \
    if (block->dim == 3) {                                                                                             \
        sized.dim = 3;                                                                                                 \
        statement;                                                                                                     \
    } else if (block->dim == SMALL_DIM) {                                                                              \
        sized.dim = SMALL_DIM;                                                                                         \
        statement;                                                                                                     \
    } else {                                                                                                           \
        statement;                                                                                                     \
    }

static int lorentz_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    WITH_CONSTANT_DIM(return sized_scale(&sized, z, sigma, center))
}

static void lorentz_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    WITH_CONSTANT_DIM(sized_weigh(&sized, u, inverse, out))
}

static double lorentz_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                   double limit) {
    WITH_CONSTANT_DIM(return sized_longest_step(&sized, u, du, is_dual, limit))
}

static void lorentz_second_order_term(const scp_block *block, const double *dz, const double *dsigma,
                                      double *out){WITH_CONSTANT_DIM(sized_second_order_term(&sized, dz, dsigma, out))}

SCP_API void scp_second_order_inverse(const scp_block *block, double *diagonal, double *lowering, double *raising) {
    const double *weights = block->state + WEIGHTS, *axis = block->state + AXIS;
    *diagonal = 1 / weights[ACROSS];
    lowering[0] = sqrt(scp_max(0, *diagonal - 1 / weights[HIGH]) / 2);
    raising[0] = sqrt(scp_max(0, 1 / weights[LOW] - *diagonal) / 2);
    for (int i = 1; i < block->dim; i++) {
        lowering[i] = lowering[0] * axis[i];
        raising[i] = -raising[0] * axis[i];
    }
}

SCP_API const double *scp_turning_axis(const scp_block *block) {
    return block->state[TURNS] ? block->state + AXIS : NULL;
}

SCP_API scp_cone scp_second_order(void) {
    scp_cone cone = {lorentz_size,
                     lorentz_shift,
                     lorentz_product,
                     lorentz_least_eigenvalue,
                     lorentz_log_det,
                     lorentz_project,
                     lorentz_scale,
                     lorentz_linearize,
                     lorentz_weigh,
                     lorentz_longest_step,
                     lorentz_second_order_term,
                     NULL};
    return cone;
}
