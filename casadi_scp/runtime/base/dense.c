/* Matrix products and triangular factors: plain loops, or BLAS where the host has it and the size repays it. */
#include "dense.h"

enum { SMALLEST_BLAS_PRODUCT = 400 };

SCP_API void scp_multiply_by_blas(const scp_blas *blas, scp_shape shape, scp_operand a, scp_operand b, int subtract,
                                  double *c, int stride) {
    char form_a = a.transposed ? 'T' : 'N', form_b = b.transposed ? 'T' : 'N';
    double alpha = subtract ? -1 : 1, beta = subtract;
    blas->dgemm(&form_a, &form_b, &shape.rows, &shape.columns, &shape.depth, &alpha, (double *)a.entries, &a.stride,
                (double *)b.entries, &b.stride, &beta, c, &stride);
}

SCP_HOT SCP_API void scp_multiply(const scp_blas *blas, scp_shape shape, scp_operand a, scp_operand b, int subtract,
                                  double *c, int stride) {
    const size_t down = b.transposed ? b.stride : 1, across = b.transposed ? 1 : b.stride, lead = a.stride;
    const double sign = subtract ? -1 : 1;
    if (blas && (double)shape.rows * shape.columns * shape.depth >= SMALLEST_BLAS_PRODUCT) {
        scp_multiply_by_blas(blas, shape, a, b, subtract, c, stride);
        return;
    }
    for (int j = 0; j < shape.columns; j++) {
        double *restrict out = c + (size_t)j * stride;
        const double *factors = b.entries + j * across;
        int k = 0;
        if (a.transposed) {
            for (int i = 0; i < shape.rows; i++)
                out[i] = (subtract ? out[i] : 0) + sign * scp_dot(shape.depth, a.entries + i * lead, factors);
            continue;
        }
        if (!subtract) scp_fill(shape.rows, 0, out);
        for (; k + 2 <= shape.depth; k += 2) {
            const double *first = a.entries + k * lead, *second = first + lead;
            const double u = sign * factors[k * down], v = sign * factors[(k + 1) * down];
            for (int i = 0; i < shape.rows; i++) out[i] += u * first[i] + v * second[i];
        }
        if (k < shape.depth) scp_combine(shape.rows, out, sign * factors[k * down], a.entries + k * lead, out);
    }
}

SCP_API int scp_cholesky(const scp_blas *blas, int n, double *a) {
    const int by_lapack = blas && n >= SCP_LAPACK_ORDER;
    if (by_lapack) {
        char lower = 'L';
        int info;
        blas->dpotrf(&lower, &n, a, &n, &info);
        if (info) return 0;
    }
    for (int j = 0; j < n; j++) {
        double *column = a + (size_t)j * n;
        scp_fill(j, 0, column);
        if (!by_lapack)
            for (int k = 0; k < j; k++) {
                const double *earlier = a + (size_t)k * n;
                scp_combine(n - j, column + j, -earlier[j], earlier + j, column + j);
            }
        if (!(column[j] > 0)) return 0;
        if (!by_lapack) {
            const double inverse = 1 / sqrt(column[j]);
            for (int i = j; i < n; i++) column[i] *= inverse;
        }
    }
    return 1;
}

SCP_API void scp_solve_transposed(const scp_blas *blas, int n, const double *lower, double *b) {
    if (blas && n >= SCP_LAPACK_ORDER / 2) {
        char left = 'L', transposed = 'T', nonunit = 'N';
        double one = 1;
        blas->dtrsm(&left, &left, &transposed, &nonunit, &n, &n, &one, (double *)lower, &n, b, &n);
        return;
    }
    for (int i = n - 1; i >= 0; i--) {
        const double *below = lower + (size_t)i * n + i + 1, inverse = 1 / below[-1];
        for (double *column = b; column < b + (size_t)n * n; column += n)
            column[i] = (column[i] - scp_dot(n - i - 1, below, column + i + 1)) * inverse;
    }
}
