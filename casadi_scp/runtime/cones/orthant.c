/* The nonnegative orthant. Its state is the diagonal of W, then 1 / z. */
#include "cone.h"

static scp_cone_size orthant_size(const scp_block *block) {
    scp_cone_size size = {2 * (size_t)block->dim, 0, 0, block->dim};
    return size;
}

static void orthant_shift(const scp_block *block, double amount, double *u) {
    for (int i = 0; i < block->dim; i++) u[i] += amount;
}

static void orthant_product(const scp_block *block, const double *u, const double *v, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = u[i] * v[i];
}

static double orthant_least_eigenvalue(const scp_block *block, const double *u) {
    double least = INFINITY;
    for (int i = 0; i < block->dim; i++) least = scp_min(least, u[i]);
    return least;
}

/* Each lane multiplies SCP_QUAD entries, whose product stays far within the range of doubles if they all lie within
 * MODERATE and its inverse. */
#define MODERATE 1e40

SCP_HOT static double orthant_log_det(const scp_block *block, const double *u) {
    enum { RUN = SCP_QUAD * SCP_QUAD };
    scp_log_sum logs = {0, 1};
    int i = 0;
    for (; i + RUN <= block->dim; i += RUN) {
        double products[SCP_QUAD];
        SCP_EACH_LANE (lane) {
            double product = 1;
            SCP_UNROLLED
            for (int k = 0; k < SCP_QUAD; k++) {
                const double entry = u[i + k * SCP_QUAD + lane];
                product *= ((entry > 1 / MODERATE) & (entry < MODERATE)) ? entry : 0;
            }
            products[lane] = product;
        }
        for (int lane = 0; lane < SCP_QUAD; lane++) {
            if (products[lane] > 0) scp_log_add(&logs, products[lane]);
            else
                for (int k = 0; k < SCP_QUAD; k++) scp_log_add(&logs, u[i + k * SCP_QUAD + lane]);
        }
    }
    for (; i < block->dim; i++) scp_log_add(&logs, u[i]);
    return scp_log_total(logs);
}

static double orthant_project(const scp_block *block, const double *u, double smoothing, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = scp_smooth_plus(u[i], smoothing);
    return smoothing > 0 ? block->dim * log(smoothing) - orthant_log_det(block, out) : 0;
}

SCP_HOT static int orthant_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    double *weights = block->state, *inverses = weights + block->dim, outside[SCP_QUAD] = {0, 0, 0, 0};
    SCP_IN_LANES(i, lane, block->dim, {
        const double inverse = 1 / z[i];
        outside[lane] += ((z[i] > 0) & (sigma[i] > 0)) ? 0 : 1;
        weights[i] = sigma[i] * inverse;
        inverses[i] = center[i] = inverse;
    });
    return scp_sum_of_lanes(outside) == 0;
}

static void orthant_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    for (int i = 0; i < block->dim; i++) block->state[i] = rho * scp_smooth_slope(u[i], u[i], smoothing);
}

static void orthant_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = inverse ? u[i] / block->state[i] : u[i] * block->state[i];
}

SCP_HOT static double orthant_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                           double limit) {
    double rates[SCP_QUAD] = {0, 0, 0, 0}, fastest; /* at which an entry loses itself */
    (void)is_dual;
    SCP_IN_LANES(i, lane, block->dim, rates[lane] = scp_max(-du[i] / u[i], rates[lane]));
    fastest = scp_max_of_lanes(rates);
    return limit * fastest > 1 ? 1 / fastest : limit;
}

SCP_HOT static void orthant_second_order_term(const scp_block *block, const double *dz, const double *dsigma,
                                              double *out) {
    const double *inverses = block->state + block->dim;
    SCP_INDEPENDENT
    for (int i = 0; i < block->dim; i++) out[i] = dz[i] * dsigma[i] * inverses[i];
}

SCP_API scp_cone scp_orthant(void) {
    scp_cone cone = {orthant_size,
                     orthant_shift,
                     orthant_product,
                     orthant_least_eigenvalue,
                     orthant_log_det,
                     orthant_project,
                     orthant_scale,
                     orthant_linearize,
                     orthant_weigh,
                     orthant_longest_step,
                     orthant_second_order_term,
                     NULL};
    return cone;
}
