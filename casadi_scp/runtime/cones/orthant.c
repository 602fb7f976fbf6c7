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

static double orthant_log_det(const scp_block *block, const double *u) {
    scp_log_sum logs = {0, 1};
    for (int i = 0; i < block->dim; i++) scp_log_add(&logs, u[i]);
    return scp_log_total(logs);
}

static double orthant_project(const scp_block *block, const double *u, double smoothing, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = scp_smooth_plus(u[i], smoothing);
    return smoothing > 0 ? block->dim * log(smoothing) - orthant_log_det(block, out) : 0;
}

static int orthant_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    int inside = 1;
    for (int i = 0; i < block->dim; i++) {
        block->state[block->dim + i] = center[i] = 1 / z[i];
        block->state[i] = sigma[i] * center[i];
        inside &= z[i] > 0 && sigma[i] > 0;
    }
    return inside;
}

static void orthant_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    for (int i = 0; i < block->dim; i++) block->state[i] = rho * scp_smooth_slope(u[i], u[i], smoothing);
}

static void orthant_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = inverse ? u[i] / block->state[i] : u[i] * block->state[i];
}

static double orthant_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                   double limit) {
    (void)is_dual;
    for (int i = 0; i < block->dim; i++)
        if (u[i] + limit * du[i] < 0) limit = -u[i] / du[i];
    return limit;
}

static void orthant_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    for (int i = 0; i < block->dim; i++) out[i] = dz[i] * dsigma[i] * block->state[block->dim + i];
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
