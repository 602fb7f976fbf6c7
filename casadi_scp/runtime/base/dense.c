/* Matrix products and triangular factors: plain loops, or BLAS where the host has it and the size repays it. */
#include "dense.h"
#include "tile.h"

/* In multiplications. Tiles are faster below it. */
enum { SMALLEST_BLAS_PRODUCT = 6000 };

SCP_API void scp_multiply_by_blas(const scp_blas *blas, scp_shape shape, scp_operand a, scp_operand b, int subtract,
                                  double *c, int stride) {
    char form_a = a.transposed ? 'T' : 'N', form_b = b.transposed ? 'T' : 'N';
    double alpha = subtract ? -1 : 1, beta = subtract;
    blas->dgemm(&form_a, &form_b, &shape.rows, &shape.columns, &shape.depth, &alpha, (double *)a.entries, &a.stride,
                (double *)b.entries, &b.stride, &beta, c, &stride);
}

/* The last tile of a row or column overlaps the one before, so that all are whole. */
SCP_INLINE int tile_start(int start, int length) { return start + SCP_QUAD <= length ? start : length - SCP_QUAD; }

SCP_HOT SCP_API void scp_multiply(const scp_blas *blas, scp_shape shape, const double *a, scp_operand b, double *c) {
    const size_t rows = shape.rows, down = b.transposed ? b.stride : 1, across = b.transposed ? 1 : b.stride;
    if (blas && (double)shape.rows * shape.columns * shape.depth >= SMALLEST_BLAS_PRODUCT) {
        scp_multiply_by_blas(blas, shape, scp_plain(a, shape.rows), b, 0, c, shape.rows);
    } else if (shape.rows >= SCP_QUAD && shape.columns >= SCP_QUAD && shape.depth > 0) {
        for (int next_j = 0; next_j < shape.columns; next_j += SCP_QUAD)
            for (int next_i = 0; next_i < shape.rows; next_i += SCP_QUAD) {
                const int i = tile_start(next_i, shape.rows), j = tile_start(next_j, shape.columns);
                const scp_tile tile = {a + i, b.entries + j * across, rows, down, across, shape.depth};
                scp_multiply_tile(tile, 0, c + j * rows + i, rows);
            }
    } else {
        for (int j = 0; j < shape.columns; j++)
            for (int i = 0; i < shape.rows; i++) {
                const double *left = a + i, *right = b.entries + j * across;
                double sum = 0;
                for (int k = 0; k < shape.depth; k++, left += rows, right += down) sum += *left * *right;
                c[j * rows + i] = sum;
            }
    }
}

SCP_HOT SCP_API void scp_apply_matrix(int n, const double *a, int transposed, const double *u, double *out) {
    if (!transposed) scp_fill(n, 0, out);
    for (int j = 0; j < n; j++, a += n) {
        if (transposed) out[j] = scp_inner_dot(n, a, u);
        else scp_inner_combine(n, out, u[j], a, out);
    }
}

/* Takes from column j what the earlier columns give it: four rows at a time from the bottom, and the rest one by one.
 */
SCP_INLINE void subtract_earlier_columns(size_t n, double *a, int j) {
    double *column = a + j * n;
    int end = (int)n;
    for (; end - j > 1 && end >= SCP_QUAD; end -= SCP_QUAD) { /* rows above j may change too */
        const int top = end - SCP_QUAD;
        double sums[SCP_QUAD];
        SCP_EACH_LANE (lane) sums[lane] = column[top + lane] - a[top + lane] * a[j];
        for (const double *earlier = a + n; earlier < column; earlier += n)
            SCP_EACH_LANE (lane) sums[lane] -= earlier[top + lane] * earlier[j];
        for (int lane = 0; lane < SCP_QUAD; lane++) column[top + lane] = sums[lane];
    }
    for (int i = j; i < end; i++) {
        double sum = column[i];
        for (const double *earlier = a; earlier < column; earlier += n) sum -= earlier[i] * earlier[j];
        column[i] = sum;
    }
}

static int cholesky_by_lapack(const scp_blas *blas, int n, double *a) {
    char lower = 'L';
    int info;
    blas->dpotrf(&lower, &n, a, &n, &info);
    for (size_t j = 0; j < (size_t)n; j++)
        if (!(a[j * n + j] > 0)) return 0; /* not every LAPACK reports a NaN */
    return !info;
}

SCP_HOT SCP_API int scp_cholesky(const scp_blas *blas, int n, double *a) {
    if (blas && n >= SCP_LAPACK_ORDER) return cholesky_by_lapack(blas, n, a);
    for (int j = 0; j < n; j++) {
        double *column = a + (size_t)j * n, inverse;
        if (j) subtract_earlier_columns(n, a, j);
        if (!(column[j] > 0)) return 0;
        inverse = 1 / sqrt(column[j]);
        for (int i = j; i < n; i++) column[i] *= inverse;
    }
    return 1;
}

SCP_HOT SCP_API void scp_solve_transposed(const scp_blas *blas, int n, const double *lower, double *b) {
    if (blas && n >= SCP_LAPACK_ORDER / 2) {
        char left = 'L', transposed = 'T', nonunit = 'N';
        double one = 1;
        blas->dtrsm(&left, &left, &transposed, &nonunit, &n, &n, &one, (double *)lower, &n, b, &n);
        return;
    }
    for (int i = n - 1; i >= 0; i--) {
        const double *below = lower + (size_t)i * n + i + 1, inverse = 1 / below[-1];
        for (double *column = b; column < b + (size_t)n * n; column += n)
            column[i] = (column[i] - scp_inner_dot(n - i - 1, below, column + i + 1)) * inverse;
    }
}
