/* Dense vectors and column-major matrices. */
#ifndef SCP_DENSE_H
#define SCP_DENSE_H

#include <math.h>
#include <string.h>

#include "../scp.h"
#include "lanes.h"

/* Below this order LAPACK's call overhead outweighs its speed. */
enum { SCP_LAPACK_ORDER = 32 };

/* Unlike fmax and fmin, these compile to one instruction. A NaN in `b` passes through. */
SCP_INLINE double scp_max(double a, double b) { return a > b ? a : b; }
SCP_INLINE double scp_min(double a, double b) { return a < b ? a : b; }
SCP_INLINE double scp_clamp(double a, double low, double high) { return scp_min(high, scp_max(low, a)); }

static inline void scp_copy(int n, const double *from, double *to) {
    if (n > 0) memcpy(to, from, (size_t)n * sizeof(double));
}

static inline void scp_fill(int n, double value, double *to) {
    for (int i = 0; i < n; i++) to[i] = value;
}

/* vectors.c */
/* to = u + a * v, where `to` may be u or v */
SCP_API void scp_combine(int n, const double *u, double a, const double *v, double *to);
SCP_API double scp_dot(int n, const double *u, const double *v);
/* The largest magnitude. It passes over a NaN. */
SCP_API double scp_largest(int n, const double *u);
SCP_API int scp_all_finite(int n, const double *u);

SCP_INLINE double scp_sum_of_lanes(const double *lanes) { return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]); }

SCP_INLINE double scp_max_of_lanes(const double *lanes) {
    return scp_max(scp_max(lanes[0], lanes[2]), scp_max(lanes[1], lanes[3]));
}

/* These two are for the inner loops of dense kernels, where a call would cost more than a short column. */
SCP_INLINE void scp_inner_combine(int n, const double *u, double a, const double *v, double *to) {
    SCP_INDEPENDENT
    for (int i = 0; i < n; i++) to[i] = u[i] + a * v[i];
}

SCP_INLINE double scp_inner_dot(int n, const double *u, const double *v) {
    double sums[SCP_QUAD] = {0, 0, 0, 0};
    int i = 0;
    for (; i + SCP_QUAD <= n; i += SCP_QUAD)
        for (int k = 0; k < SCP_QUAD; k++) sums[k] += u[i + k] * v[i + k];
    for (; i < n; i++) sums[0] += u[i] * v[i];
    return scp_sum_of_lanes(sums);
}

static inline double scp_norm(int n, const double *u) { return sqrt(scp_dot(n, u, u)); }

typedef struct {
    const double *entries;
    int stride; /* between columns */
    int transposed;
} scp_operand;

static inline scp_operand scp_plain(const double *entries, int stride) {
    scp_operand operand = {entries, stride, 0};
    return operand;
}

static inline scp_operand scp_transposed(const double *entries, int stride) {
    scp_operand operand = {entries, stride, 1};
    return operand;
}

typedef struct {
    int rows, columns, depth;
} scp_shape;

/* c = a b, where the columns of a and c follow each other without gaps. */
SCP_API void scp_multiply(const scp_blas *blas, scp_shape shape, const double *a, scp_operand b, double *c);
/* c = a b, or c -= a b. The columns of c are `stride` apart. */
SCP_API void scp_multiply_by_blas(const scp_blas *blas, scp_shape shape, scp_operand a, scp_operand b, int subtract,
                                  double *c, int stride);
/* out = a u, or a' u, for square a */
SCP_API void scp_apply_matrix(int n, const double *a, int transposed, const double *u, double *out);
/* Overwrites the lower triangle of `a` by its Cholesky factor, and may spoil the rest. Returns 0 unless `a` is positive
 * definite. */
SCP_API int scp_cholesky(const scp_blas *blas, int n, double *a);
/* b = inverse(lower') b, for square b */
SCP_API void scp_solve_transposed(const scp_blas *blas, int n, const double *lower, double *b);

typedef struct {
    const scp_blas *blas;
    double *reals; /* scp_eigen_reals(n) */
    int *integers; /* scp_eigen_integers(n) */
} scp_eigen_work;

static inline size_t scp_eigen_reals(size_t n, int with_blas) {
    return with_blas && n >= SCP_LAPACK_ORDER ? 2 * n * n + 70 * n + 1 : 3 * n;
}
static inline size_t scp_eigen_integers(size_t n, int with_blas) { return with_blas ? 5 * n + 3 : 0; }

/* Eigenvalues of the symmetric `a`, in no order. `a` becomes the eigenvectors, or is destroyed if none are wanted. */
SCP_API void scp_eigen(const scp_eigen_work *work, int n, double *a, double *values, int want_vectors);
/* The least eigenvalue from below, to within `accuracy` of its size. It overwrites `a`, and n numbers of `scratch`. */
SCP_API double scp_bound_least_eigenvalue(const scp_eigen_work *work, int n, double *a, double *scratch,
                                          double accuracy);
/* The same for a tridiagonal matrix. Rotations are applied to the n columns of `vectors`, each `height` long. */
SCP_API void scp_tridiagonal_eigen(int n, double *diagonal, double *beside, double *vectors, int height);

#endif
