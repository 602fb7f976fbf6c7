/* The second-order cone. Its trace product is twice the dot product, which is where the factors of two in the barrier
 * come from.
 *
 * Each formula is written once, for one cone. An operation on a group runs it in the lanes of each pack, with a
 * constant dimension, and then goes back to the cones that turn. */
#include <float.h>

#include "second_order.h"

/* An element is near the boundary if its determinant is below this share of its head's square. */
#define NEAR_BOUNDARY 0.4
/* In radians, for one step of a block that turns. */
#define MOST_TURN 0.5

static scp_cone_size lorentz_size(const scp_block *block) {
    scp_cone_size size = {scp_lorentz_fields(block->dim), 3 * (size_t)block->dim, 0, 2};
    return size;
}

/* Not positive outside the cone. */
SCP_INLINE double determinant(int dim, const double *u) {
    const double radius = scp_tail_norm(dim, u);
    return (u[0] - radius) * fabs(u[0] + radius);
}

SCP_INLINE int is_turning(scp_lorentz cone) { return *scp_lorentz_field(cone, SCP_LORENTZ_TURNS) != 0; }

SCP_INLINE void store_spectrum(scp_lorentz cone, int k, scp_spectrum spectrum) {
    *scp_lorentz_field(cone, k) = spectrum.high;
    *scp_lorentz_field(cone, k + 1) = spectrum.low;
    *scp_lorentz_field(cone, k + 2) = spectrum.across;
}

SCP_INLINE scp_spectrum inverse_spectrum(scp_spectrum spectrum) {
    const scp_spectrum inverse = {1 / spectrum.high, 1 / spectrum.low, 1 / spectrum.across};
    return inverse;
}

/* Points the axis along the tail of u, and returns that tail's length. A zero tail gives a zero axis. */
SCP_INLINE double set_axis(scp_lorentz cone, const double *u) {
    const double length = scp_tail_norm(cone.dim, u), inverse = 1 / (length + DBL_MIN);
    for (int i = 1; i < cone.dim; i++) *scp_lorentz_field(cone, SCP_LORENTZ_AXIS + i) = u[i] * inverse;
    return length;
}

/* A lane works on copies of its inputs. Otherwise each store would make the compiler read them again. */
typedef struct {
    double entries[SCP_MOST_PACKED_DIM];
} small_element;

SCP_INLINE small_element copy_of(int dim, const double *u) {
    const small_element copy = {{u[0], u[1], u[2], dim > 3 ? u[3] : 0}};
    return copy;
}

static void lorentz_shift(const scp_block *block, double amount, double *u) {
    for (int c = 0; c < block->count; c++) u[c * block->dim] += amount;
}

static void lorentz_product(const scp_block *block, const double *u, const double *v, double *out) {
    scp_lorentz_product(block->dim, u, v, out);
}

static double lorentz_least_eigenvalue(const scp_block *block, const double *u) {
    return u[0] - scp_tail_norm(block->dim, u);
}

SCP_INLINE double log_det_of_packs(int count, int dim, const double *u) {
    scp_log_sum logs = {0, 1};
    for (int first = 0; first < count; first += SCP_QUAD, u += SCP_QUAD * dim) {
        double dets[SCP_QUAD];
        SCP_EACH_LANE (lane) dets[lane] = determinant(dim, u + lane * dim);
        for (int lane = 0; lane < SCP_QUAD; lane++) scp_log_add(&logs, dets[lane]);
    }
    return scp_log_total(logs);
}

static double lorentz_log_det(const scp_block *block, const double *u) {
    double det;
#define LOG_DET(dim) log_det_of_packs(block->count, dim, u)
    if (block->count > 1) return SCP_WITH_PACKED_DIM(block->dim, LOG_DET);
#undef LOG_DET
    det = determinant(block->dim, u);
    return det > 0 ? log(det) : NAN;
}

static double lorentz_project(const scp_block *block, const double *u, double smoothing, double *out) {
    const double doubled = 2 * smoothing;
    double radius, high, low, slope;
    if (!(smoothing > 0)) {
        scp_lorentz_projection(block->dim, u, out);
        return 0;
    }
    radius = scp_tail_norm(block->dim, u);
    high = scp_smooth_plus(u[0] + radius, doubled);
    low = scp_smooth_plus(u[0] - radius, doubled);
    slope = scp_smooth_slope(u[0] + radius, u[0] - radius, doubled);
    out[0] = (high + low) / 2;
    for (int i = 1; i < block->dim; i++) out[i] = slope * u[i];
    return log(doubled / high * (doubled / low));
}

/* Nesterov-Todd scaling. With z and sigma normalised to determinant 1, the axis lies along the difference of their
 * tails. Returns 1 if both are inside, and else 0. `work` has room for one element. */
SCP_INLINE double scale_straight(scp_lorentz cone, const double *z, const double *sigma, double *center, double *work) {
    const int dim = cone.dim;
    const double det_z = determinant(dim, z), det_sigma = determinant(dim, sigma);
    const double unit_z = 1 / sqrt(det_z), unit_sigma = 1 / sqrt(det_sigma);
    const double overlap = scp_max(1, (z[0] * sigma[0] + scp_tail_dot(dim, z, sigma)) * unit_z * unit_sigma);
    const double across = sqrt(unit_z / unit_sigma);
    double stretch;
    scp_spectrum roots, weights;
    for (int i = 1; i < dim; i++) work[i] = sigma[i] * unit_sigma - z[i] * unit_z;
    stretch = (sigma[0] * unit_sigma + z[0] * unit_z + set_axis(cone, work)) / sqrt(2 + 2 * overlap);
    roots = (scp_spectrum){across * stretch, across / stretch, across};
    weights = (scp_spectrum){roots.high * roots.high, roots.low * roots.low, across * across};
    scp_apply_spectrum(cone, roots, z, work);
    for (int i = 0; i < dim; i++) *scp_lorentz_field(cone, SCP_LORENTZ_AXIS + dim + i) = work[i];
    store_spectrum(cone, SCP_LORENTZ_ROOTS, roots);
    store_spectrum(cone, SCP_LORENTZ_WEIGHTS, weights);
    *scp_lorentz_field(cone, SCP_LORENTZ_POINT_DET) = 1 / (unit_z * unit_sigma);
    *scp_lorentz_field(cone, SCP_LORENTZ_TURNS) = 0;
    for (int i = 0; i < dim; i++) center[i] = (i ? -2 : 2) * unit_z * unit_z * z[i];
    return (det_z > 0 ? 1.0 : 0.0) * (det_sigma > 0 ? 1.0 : 0.0);
}

/* A cone turns if z and sigma lie near opposite rays of the boundary. Its W is then in the frame of z: each eigenvalue
 * of sigma over that of z, and across them the curvature of the boundary. */
static void turn_if_opposite(scp_lorentz cone, const double *z, const double *sigma, double *work) {
    const int dim = cone.dim;
    double radius, along;
    scp_spectrum of_z, weights;
    if (!(scp_tail_dot(dim, z, sigma) < -z[0] * sigma[0] / 2 && determinant(dim, z) < NEAR_BOUNDARY * z[0] * z[0] &&
          determinant(dim, sigma) < NEAR_BOUNDARY * sigma[0] * sigma[0]))
        return;
    for (int i = 1; i < dim; i++) work[i] = -z[i];
    radius = set_axis(cone, work);
    along = scp_along_axis(cone, sigma);
    of_z = (scp_spectrum){z[0] - radius, z[0] + radius, z[0]};
    weights = (scp_spectrum){(sigma[0] + along) / of_z.high, (sigma[0] - along) / of_z.low, sigma[0] / of_z.across};
    store_spectrum(cone, SCP_LORENTZ_ROOTS, of_z);
    store_spectrum(cone, SCP_LORENTZ_WEIGHTS, weights);
    *scp_lorentz_field(cone, SCP_LORENTZ_TURNS) = 1;
}

SCP_INLINE int scale_packs(const scp_block *group, int dim, const double *z, const double *sigma, double *center) {
    double inside[SCP_QUAD] = {1, 1, 1, 1};
    for (int first = 0; first < group->count; first += SCP_QUAD) {
        const size_t start = (size_t)first * dim;
        SCP_EACH_LANE (lane) {
            const size_t k = start + (size_t)lane * dim;
            double work[SCP_MOST_PACKED_DIM];
            const small_element own_z = copy_of(dim, z + k), own_sigma = copy_of(dim, sigma + k);
            const scp_lorentz cone = scp_lorentz_in(group, dim, first, lane);
            inside[lane] *= scale_straight(cone, own_z.entries, own_sigma.entries, center + k, work);
        }
    }
    return inside[0] * inside[1] * inside[2] * inside[3] != 0;
}

/* Cone c of a group, or the one cone of a block. */
SCP_INLINE scp_lorentz cone_at(const scp_block *block, int c) {
    return block->count > 1 ? scp_lorentz_in(block, block->dim, c - c % SCP_QUAD, c % SCP_QUAD) : scp_lorentz_of(block);
}

SCP_HOT static int scale_group(const scp_block *group, const double *z, const double *sigma, double *center) {
#define SCALE(dim) scale_packs(group, dim, z, sigma, center)
    return SCP_WITH_PACKED_DIM(group->dim, SCALE);
#undef SCALE
}

static int lorentz_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    const int inside = block->count > 1 ? scale_group(block, z, sigma, center)
                                        : scale_straight(scp_lorentz_of(block), z, sigma, center, block->scratch) != 0;
    if (inside && block->may_turn)
        for (int c = 0; c < block->count; c++)
            turn_if_opposite(cone_at(block, c), z + c * block->dim, sigma + c * block->dim, block->scratch);
    return inside;
}

static void lorentz_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    const scp_lorentz cone = scp_lorentz_of(block);
    const double radius = set_axis(cone, u), high = u[0] + radius, low = u[0] - radius;
    const scp_spectrum weights = {rho * scp_smooth_slope(high, high, 2 * smoothing),
                                  rho * scp_smooth_slope(low, low, 2 * smoothing),
                                  rho * scp_smooth_slope(high, low, 2 * smoothing)};
    store_spectrum(cone, SCP_LORENTZ_WEIGHTS, weights);
}

SCP_INLINE void weigh_packs(const scp_block *group, int dim, const double *u, double *out) {
    for (int first = 0; first < group->count; first += SCP_QUAD, u += SCP_QUAD * dim, out += SCP_QUAD * dim)
        SCP_EACH_LANE (lane) {
            const scp_lorentz cone = scp_lorentz_in(group, dim, first, lane);
            const small_element own = copy_of(dim, u + lane * dim);
            scp_apply_spectrum(cone, scp_spectrum_at(cone, SCP_LORENTZ_WEIGHTS), own.entries, out + lane * dim);
        }
}

SCP_HOT static void weigh_group(const scp_block *group, const double *u, double *out) {
#define WEIGH(dim) weigh_packs(group, dim, u, out)
    SCP_WITH_PACKED_DIM(group->dim, WEIGH);
#undef WEIGH
}

static void lorentz_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    if (block->count > 1 && !inverse) {
        weigh_group(block, u, out);
        return;
    }
    for (int c = 0; c < block->count; c++) {
        const scp_lorentz cone = cone_at(block, c);
        const scp_spectrum weights = scp_spectrum_at(cone, SCP_LORENTZ_WEIGHTS);
        scp_apply_spectrum(cone, inverse ? inverse_spectrum(weights) : weights, u + c * cone.dim, out + c * cone.dim);
    }
}

/* Keeps both eigenvalues positive to first order. sigma will turn with z, so only z's turn is limited. */
static double longest_turning_step(scp_lorentz cone, const double *u, const double *du, int is_dual, double limit) {
    const double u_along = scp_along_axis(cone, u), du_along = scp_along_axis(cone, du);
    const double across = sqrt(scp_max(0, scp_tail_dot(cone.dim, du, du) - du_along * du_along));
    for (int side = -1; side <= 1; side += 2) {
        const double eigenvalue = u[0] + side * u_along, change = du[0] + side * du_along;
        if (eigenvalue + limit * change < 0) limit = -eigenvalue / change;
    }
    return !is_dual && limit * across > MOST_TURN * u[0] ? MOST_TURN * u[0] / across : limit;
}

SCP_INLINE int ends_inside(int dim, const double *u, const double *du, double length) {
    const double head = u[0] + length * du[0];
    double square = 0;
    for (int i = 1; i < dim; i++) square += (u[i] + length * du[i]) * (u[i] + length * du[i]);
    return (head > 0) & (head * head > square);
}

static double longest_step_of(scp_lorentz cone, const double *u, const double *du, int is_dual, double limit) {
    const int dim = cone.dim;
    double square = 0, unit, along, lift;
    if (is_turning(cone)) return longest_turning_step(cone, u, du, is_dual, limit);
    if (ends_inside(dim, u, du, limit)) return limit;
    /* The least eigenvalue of du, seen from the frame in which u is the identity. */
    unit = 1 / sqrt(determinant(dim, u));
    along = (u[0] * du[0] - scp_tail_dot(dim, u, du)) * unit;
    lift = (along + du[0]) / (u[0] * unit + 1) * unit;
    for (int i = 1; i < dim; i++) square += (du[i] - lift * u[i]) * (du[i] - lift * u[i]);
    return 1 / scp_max(1 / limit, (sqrt(square) - along) * unit);
}

/* Few cones shorten the step, so the lanes only find out which might. */
SCP_INLINE double longest_step_of_packs(const scp_block *group, int dim, const double *u, const double *du, int is_dual,
                                        double limit) {
    for (int first = 0; first < group->count; first += SCP_QUAD, u += SCP_QUAD * dim, du += SCP_QUAD * dim) {
        double doubts[SCP_QUAD];
        SCP_EACH_LANE (lane) {
            const double turns = *scp_lorentz_field(scp_lorentz_in(group, dim, first, lane), SCP_LORENTZ_TURNS);
            doubts[lane] = ends_inside(dim, u + lane * dim, du + lane * dim, limit) ? turns : 1;
        }
        if (doubts[0] + doubts[1] + doubts[2] + doubts[3] == 0) continue;
        for (int lane = 0; lane < SCP_QUAD; lane++)
            if (doubts[lane] != 0)
                limit = longest_step_of(scp_lorentz_in(group, dim, first, lane), u + lane * dim, du + lane * dim,
                                        is_dual, limit);
    }
    return limit;
}

SCP_HOT static double longest_step_of_group(const scp_block *group, const double *u, const double *du, int is_dual,
                                            double limit) {
#define LONGEST_STEP(dim) longest_step_of_packs(group, dim, u, du, is_dual, limit)
    return SCP_WITH_PACKED_DIM(group->dim, LONGEST_STEP);
#undef LONGEST_STEP
}

static double lorentz_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                   double limit) {
    if (block->count > 1) return longest_step_of_group(block, u, du, is_dual, limit);
    return longest_step_of(scp_lorentz_of(block), u, du, is_dual, limit);
}

/* As in an orthant, for the two eigenvalues. */
static void turning_term(scp_lorentz cone, const double *dz, const double *dsigma, double *out) {
    const scp_spectrum of_z = scp_spectrum_at(cone, SCP_LORENTZ_ROOTS);
    const double dz_along = scp_along_axis(cone, dz), dsigma_along = scp_along_axis(cone, dsigma);
    const double high = (dz[0] + dz_along) * (dsigma[0] + dsigma_along) / of_z.high / 2;
    const double low = (dz[0] - dz_along) * (dsigma[0] - dsigma_along) / of_z.low / 2;
    out[0] = high + low;
    for (int i = 1; i < cone.dim; i++) out[i] = (high - low) * scp_axis_entry(cone, i);
}

/* With R = sqrt(W): out = R t, where (R z) o t = (R dz) o (inverse(R) dsigma). `work` has room for three elements. */
SCP_INLINE void straight_term(scp_lorentz cone, const double *dz, const double *dsigma, double *out, double *work) {
    const int dim = cone.dim;
    const scp_spectrum roots = scp_spectrum_at(cone, SCP_LORENTZ_ROOTS);
    double *primal = work, *dual = primal + dim, *term = dual + dim, *point = primal, inverse_head;
    scp_apply_spectrum(cone, roots, dz, primal);
    scp_apply_spectrum(cone, inverse_spectrum(roots), dsigma, dual);
    scp_lorentz_product(dim, primal, dual, term);
    for (int i = 0; i < dim; i++) point[i] = *scp_lorentz_field(cone, SCP_LORENTZ_AXIS + dim + i);
    inverse_head = 1 / point[0];
    term[0] = (point[0] * term[0] - scp_tail_dot(dim, point, term)) / *scp_lorentz_field(cone, SCP_LORENTZ_POINT_DET);
    for (int i = 1; i < dim; i++) term[i] = (term[i] - term[0] * point[i]) * inverse_head;
    scp_apply_spectrum(cone, roots, term, out);
}

SCP_INLINE void terms_of_packs(const scp_block *group, int dim, const double *dz, const double *dsigma, double *out) {
    for (int first = 0; first < group->count; first += SCP_QUAD) {
        const size_t start = (size_t)first * dim;
        SCP_EACH_LANE (lane) {
            const size_t k = start + (size_t)lane * dim;
            double work[3 * SCP_MOST_PACKED_DIM];
            straight_term(scp_lorentz_in(group, dim, first, lane), dz + k, dsigma + k, out + k, work);
        }
    }
}

SCP_HOT static void terms_of_group(const scp_block *group, const double *dz, const double *dsigma, double *out) {
#define TERMS(dim) terms_of_packs(group, dim, dz, dsigma, out)
    SCP_WITH_PACKED_DIM(group->dim, TERMS);
#undef TERMS
}

static void lorentz_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    if (block->count > 1) terms_of_group(block, dz, dsigma, out);
    else straight_term(scp_lorentz_of(block), dz, dsigma, out, block->scratch);
    if (!block->may_turn) return;
    for (int c = 0; c < block->count; c++) {
        const int k = c * block->dim;
        if (is_turning(cone_at(block, c))) turning_term(cone_at(block, c), dz + k, dsigma + k, out + k);
    }
}

SCP_API void scp_second_order_inverse(const scp_block *block, double *diagonal, double *lowering, double *raising) {
    const scp_lorentz cone = scp_lorentz_of(block);
    const scp_spectrum inverse = inverse_spectrum(scp_spectrum_at(cone, SCP_LORENTZ_WEIGHTS));
    *diagonal = inverse.across;
    lowering[0] = sqrt(scp_max(0, inverse.across - inverse.high) / 2);
    raising[0] = sqrt(scp_max(0, inverse.low - inverse.across) / 2);
    for (int i = 1; i < cone.dim; i++) {
        lowering[i] = lowering[0] * scp_axis_entry(cone, i);
        raising[i] = -raising[0] * scp_axis_entry(cone, i);
    }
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
