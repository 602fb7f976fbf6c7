/* The Albert cone of 3x3 octonion Hermitian matrices, from its multiplication table alone.
 *
 * With L_u the symmetric matrix of v -> u o v, any spectral map is phi(u) = phi(L_u) e. This stays accurate at
 * repeated eigenvalues, where the closed-form cubic loses half its digits. */
#include "cone.h"

enum { DIM = 27, SQUARE = DIM * DIM };
/* The state: W, then after `scale` the element a with W = P(a)^2, the scaled point, z^(-1/2) and sigma^(-1/2). */
enum { HALF_SCALING = SQUARE, SCALED_POINT = HALF_SCALING + DIM, WHITENERS = SCALED_POINT + DIM };

/* Unit p times unit q is this sign times unit p ^ q. */
static const signed char OCTONION_SIGN[8][8] = {
    {1, 1, 1, 1, 1, 1, 1, 1},     {1, -1, 1, -1, 1, -1, -1, 1}, {1, -1, -1, 1, 1, 1, -1, -1},
    {1, 1, -1, -1, 1, -1, 1, -1}, {1, -1, -1, -1, -1, 1, 1, 1}, {1, 1, -1, 1, -1, -1, -1, 1},
    {1, 1, 1, -1, -1, 1, -1, -1}, {1, -1, 1, 1, -1, -1, 1, -1},
};

static scp_cone_size albert_size(const scp_block *block) {
    scp_cone_size size = {WHITENERS + 2 * DIM, SQUARE + 2 * DIM, DIM, 3};
    (void)block;
    return size;
}

static void albert_shift(const scp_block *block, double amount, double *u) {
    (void)block;
    for (int i = 0; i < 3; i++) u[i * (i + 3) / 2] += amount;
}

static int albert_coordinate(int part, int i, int j) {
    return part ? 3 + 3 * part + i * (i - 1) / 2 + j : i * (i + 1) / 2 + j;
}

static void unpack_octonions(const double *u, double matrix[3][3][8]) {
    for (int part = 0; part < 8; part++)
        for (int i = 0; i < 3; i++) {
            matrix[i][i][part] = part ? 0 : u[albert_coordinate(0, i, i)];
            for (int j = 0; j < i; j++) {
                matrix[i][j][part] = u[albert_coordinate(part, i, j)] * sqrt(0.5);
                matrix[j][i][part] = part ? -matrix[i][j][part] : matrix[i][j][part];
            }
        }
}

/* The Hermitian part of U V. It is cheap for a sparse u, and `out` may be u or v. */
static void albert_product(const scp_block *block, const double *u, const double *v, double *out) {
    double left[3][3][8], right[3][3][8], both[3][3][8] = {{{0}}};
    (void)block;
    unpack_octonions(u, left);
    unpack_octonions(v, right);
    for (int i = 0; i < 3; i++)
        for (int k = 0; k < 3; k++)
            for (int p = 0; p < 8; p++) {
                if (left[i][k][p] == 0) continue;
                for (int j = 0; j < 3; j++)
                    for (int q = 0; q < 8; q++)
                        both[i][j][p ^ q] += OCTONION_SIGN[p][q] * left[i][k][p] * right[k][j][q];
            }
    for (int i = 0; i < 3; i++) {
        out[albert_coordinate(0, i, i)] = both[i][i][0];
        for (int part = 0; part < 8; part++)
            for (int j = 0; j < i; j++)
                out[albert_coordinate(part, i, j)] =
                    (both[i][j][part] + (part ? -1 : 1) * both[j][i][part]) * sqrt(0.5);
    }
}

/* out = P(u) v = 2 u o (u o v) - (u o u) o v */
static void apply_quadratic(const double *u, const double *v, double *out) {
    double twice[DIM], square[DIM];
    albert_product(NULL, v, u, twice);
    albert_product(NULL, twice, u, twice);
    albert_product(NULL, u, u, square);
    albert_product(NULL, v, square, square);
    for (int i = 0; i < DIM; i++) out[i] = 2 * twice[i] - square[i];
}

typedef struct {
    double *vectors, *values, *shares; /* of L_u; shares are the identity's components along the vectors */
    double least;
} albert_spectrum;

static albert_spectrum decompose_albert(const scp_block *block, const double *u) {
    albert_spectrum spectrum = {block->scratch, block->scratch + SQUARE, block->scratch + SQUARE + DIM, INFINITY};
    for (int j = 0; j < DIM; j++) {
        double unit[DIM] = {0};
        unit[j] = 1;
        albert_product(block, unit, u, spectrum.vectors + j * DIM);
    }
    scp_eigen(block->eigen, DIM, spectrum.vectors, spectrum.values, 1);
    for (int j = 0; j < DIM; j++) {
        const double *vector = spectrum.vectors + j * DIM;
        spectrum.shares[j] = vector[0] + vector[2] + vector[5];
        spectrum.least = scp_min(spectrum.least, spectrum.values[j]);
    }
    return spectrum;
}

static void compose_albert(const albert_spectrum *spectrum, const double *values, double *out) {
    scp_fill(DIM, 0, out);
    for (int j = 0; j < DIM; j++)
        scp_combine(DIM, out, values[j] * spectrum->shares[j], spectrum->vectors + j * DIM, out);
}

static void power_of(const albert_spectrum *spectrum, double exponent, double *out) {
    double values[DIM];
    for (int j = 0; j < DIM; j++) values[j] = pow(spectrum->values[j], exponent);
    compose_albert(spectrum, values, out);
}

static double sum_of_logs(const albert_spectrum *spectrum, const double *values) {
    double sum = 0;
    for (int j = 0; j < DIM; j++) sum += spectrum->shares[j] * spectrum->shares[j] * log(values[j]);
    return sum;
}

static double albert_least_eigenvalue(const scp_block *block, const double *u) {
    return decompose_albert(block, u).least;
}

static double albert_log_det(const scp_block *block, const double *u) {
    const albert_spectrum spectrum = decompose_albert(block, u);
    return spectrum.least > 0 ? sum_of_logs(&spectrum, spectrum.values) : NAN;
}

static double albert_project(const scp_block *block, const double *u, double smoothing, double *out) {
    const albert_spectrum spectrum = decompose_albert(block, u);
    double values[DIM];
    for (int j = 0; j < DIM; j++) values[j] = scp_smooth_plus(spectrum.values[j], smoothing);
    compose_albert(&spectrum, values, out);
    return smoothing > 0 ? 3 * log(smoothing) - sum_of_logs(&spectrum, values) : 0;
}

/* W = P(w) with w = P(z^(-1/2)) (P(z^(1/2)) sigma)^(1/2). */
static int albert_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    double *whiteners = block->state + WHITENERS, w[DIM];
    albert_spectrum spectrum = decompose_albert(block, sigma);
    if (!(spectrum.least > 0)) return 0;
    power_of(&spectrum, -0.5, whiteners + DIM);
    spectrum = decompose_albert(block, z);
    if (!(spectrum.least > 0)) return 0;
    power_of(&spectrum, -0.5, whiteners);
    power_of(&spectrum, -1, center);
    power_of(&spectrum, 0.5, w);
    apply_quadratic(w, sigma, w);
    spectrum = decompose_albert(block, w);
    if (!(spectrum.least > 0)) return 0;
    power_of(&spectrum, 0.5, w);
    apply_quadratic(whiteners, w, w);
    spectrum = decompose_albert(block, w);
    if (!(spectrum.least > 0)) return 0;
    power_of(&spectrum, 0.5, block->state + HALF_SCALING);
    apply_quadratic(block->state + HALF_SCALING, z, block->state + SCALED_POINT);
    for (int j = 0; j < DIM; j++) {
        double unit[DIM] = {0};
        unit[j] = 1;
        apply_quadratic(w, unit, block->state + j * DIM);
    }
    return 1;
}

/* The derivative of phi(L_u) e: the sum over eigenvectors q of q (q o y)', where y weighs e by divided differences. */
static void albert_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    const albert_spectrum spectrum = decompose_albert(block, u);
    scp_fill(SQUARE, 0, block->state);
    for (int a = 0; a < DIM; a++) {
        const double *vector = spectrum.vectors + a * DIM;
        double slopes[DIM], partner[DIM];
        for (int b = 0; b < DIM; b++)
            slopes[b] = rho * scp_smooth_slope(spectrum.values[a], spectrum.values[b], smoothing);
        compose_albert(&spectrum, slopes, partner);
        albert_product(block, vector, partner, partner);
        for (int j = 0; j < DIM; j++)
            scp_combine(DIM, block->state + j * DIM, partner[j], vector, block->state + j * DIM);
    }
}

/* An Albert block is always condensed, so the inverse is never asked for. */
static void albert_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    (void)inverse;
    for (int j = 0; j < DIM; j++) out[j] = scp_dot(DIM, block->state + j * DIM, u);
}

static double albert_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                  double limit) {
    double whitened[DIM];
    (void)u;
    apply_quadratic(block->state + WHITENERS + (is_dual ? DIM : 0), du, whitened);
    return 1 / scp_max(1 / limit, -decompose_albert(block, whitened).least);
}

static void albert_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    const double *half = block->state + HALF_SCALING;
    double primal[DIM], dual[DIM];
    albert_spectrum spectrum = decompose_albert(block, half);
    power_of(&spectrum, -1, dual);
    apply_quadratic(dual, dsigma, dual);
    apply_quadratic(half, dz, primal);
    albert_product(block, primal, dual, primal);
    spectrum = decompose_albert(block, block->state + SCALED_POINT);
    scp_fill(DIM, 0, dual);
    for (int j = 0; j < DIM; j++) {
        const double *vector = spectrum.vectors + j * DIM;
        scp_combine(DIM, dual, scp_dot(DIM, vector, primal) / spectrum.values[j], vector, dual);
    }
    apply_quadratic(half, dual, out);
}

SCP_API scp_cone scp_albert(void) {
    scp_cone cone = {albert_size,
                     albert_shift,
                     albert_product,
                     albert_least_eigenvalue,
                     albert_log_det,
                     albert_project,
                     albert_scale,
                     albert_linearize,
                     albert_weigh,
                     albert_longest_step,
                     albert_second_order_term,
                     NULL};
    return cone;
}
