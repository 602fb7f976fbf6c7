/* The symmetric eigenproblem: Householder reduction, then the implicit QL iteration. */
#include <float.h>

#include "dense.h"

enum { MOST_SWEEPS = 50, MOST_LAGUERRE_STEPS = 200 };

/* Leaves reflector k in column k below the diagonal, scaled so that the reflection is I - v v'. */
SCP_HOT static void tridiagonalize(int n, double *a, double *diagonal, double *beside, double *image) {
    for (int k = 0; k < n; k++) {
        const int rest = n - k - 1;
        double *v = a + (size_t)k * n + k + 1, length, scale;
        diagonal[k] = v[-1];
        beside[k] = rest ? v[0] : 0;
        if (rest < 2 || scp_inner_dot(rest - 1, v + 1, v + 1) < 1e-60) {
            scp_fill(rest, 0, v);
            continue;
        }
        length = scp_norm(rest, v);
        beside[k] = v[0] > 0 ? -length : length;
        scale = 1 / sqrt(length * (length + fabs(v[0])));
        v[0] -= beside[k];
        for (int i = 0; i < rest; i++) v[i] *= scale;
        for (int j = 0; j < rest; j++) image[j] = scp_inner_dot(rest, v + (size_t)(j + 1) * n, v);
        scp_inner_combine(rest, image, -0.5 * scp_inner_dot(rest, image, v), v, image);
        for (int j = 0; j < rest; j++) {
            double *restrict column = v + (size_t)(j + 1) * n;
            const double along = v[j], across = image[j];
            for (int i = 0; i < rest; i++) column[i] -= along * image[i] + across * v[i];
        }
    }
}

/* Multiplies the reflections out in place, last first. */
SCP_HOT static void accumulate_reflections(int n, double *a) {
    for (int k = n - 1; k >= 0; k--) {
        double *column = a + (size_t)k * n;
        scp_fill(n, 0, column);
        column[k] = 1;
        if (k == 0) break;
        for (int j = k; j < n; j++) {
            const double *v = column - n + k;
            double *target = a + (size_t)j * n + k;
            scp_inner_combine(n - k, target, -scp_inner_dot(n - k, v, target), v, target);
        }
    }
}

/* Turns the column at `left` with the one that follows it. */
SCP_INLINE void rotate_columns(int height, double *left, double sine, double cosine) {
    double *right = left + height;
    SCP_INDEPENDENT
    for (int k = 0; k < height; k++) {
        const double first = left[k], second = right[k];
        right[k] = sine * first + cosine * second;
        left[k] = cosine * first - sine * second;
    }
}

/* Each sweep chases a bulge from `bottom` up to `top` by plane rotations, which drives beside[top] to zero. The rows
 * between the two are a block that no negligible entry splits. */
SCP_HOT SCP_API void scp_tridiagonal_eigen(int n, double *diagonal, double *beside, double *vectors, int height) {
    for (int top = 0; top < n; top++)
        for (int sweep = 0; sweep < MOST_SWEEPS; sweep++) {
            double chased, slope, sine = 1, cosine = 1, moved = 0;
            int bottom = top, i;
            while (bottom < n - 1 &&
                   fabs(beside[bottom]) > DBL_EPSILON * (fabs(diagonal[bottom]) + fabs(diagonal[bottom + 1])) + 1e-70)
                bottom++;
            if (bottom == top) break;
            slope = (diagonal[top + 1] - diagonal[top]) / (2 * beside[top]); /* for Wilkinson's shift */
            chased =
                diagonal[bottom] - diagonal[top] + beside[top] / (slope + copysign(sqrt(slope * slope + 1), slope));
            for (i = bottom - 1; i >= top; i--) {
                const double bulge = sine * beside[i], kept = cosine * beside[i];
                const double radius = sqrt(bulge * bulge + chased * chased);
                double lower, mixed;
                beside[i + 1] = radius;
                if (radius == 0) break;
                sine = bulge / radius;
                cosine = chased / radius;
                lower = diagonal[i + 1] - moved;
                mixed = (diagonal[i] - lower) * sine + 2 * cosine * kept;
                moved = sine * mixed;
                diagonal[i + 1] = lower + moved;
                chased = cosine * mixed - kept;
                if (height) rotate_columns(height, vectors + (size_t)i * height, sine, cosine);
            }
            diagonal[i + 1] -= moved;
            if (i < top) beside[top] = chased;
            beside[bottom] = 0;
        }
}

/* Divides `a` by its largest entry, which it returns. Plain sums of squares then neither overflow nor vanish. */
static double to_unit_size(int n, double *a) {
    const double size = scp_max(scp_largest(n * n, a), DBL_MIN), inverse = 1 / size;
    for (int i = 0; i < n * n; i++) a[i] *= inverse;
    return size;
}

static int uses_lapack(const scp_eigen_work *work, int n) { return work->blas && n >= SCP_LAPACK_ORDER; }

SCP_API void scp_eigen(const scp_eigen_work *work, int n, double *a, double *values, int want_vectors) {
    double size;
    if (!scp_all_finite(n * n, a)) {
        scp_fill(n, NAN, values);
        return;
    }
    if (uses_lapack(work, n)) {
        char job = want_vectors ? 'V' : 'N', lower = 'L';
        int reals = (int)scp_eigen_reals(n, 1), integers = (int)scp_eigen_integers(n, 1), info;
        work->blas->dsyevd(&job, &lower, &n, a, &n, values, work->reals, &reals, work->integers, &integers, &info);
        if (info) scp_fill(n, NAN, values);
        return;
    }
    size = to_unit_size(n, a);
    tridiagonalize(n, a, values, work->reals, work->reals + n);
    if (want_vectors) accumulate_reflections(n, a);
    scp_tridiagonal_eigen(n, values, work->reals, a, want_vectors ? n : 0);
    for (int i = 0; i < n; i++) values[i] *= size;
}

/* Over the eigenvalues v of a tridiagonal T, the sums of 1 / (v - x) and of its square. They are derivatives of
 * log det(T - x I), which is the sum of the logarithms of the pivots. Returns 0 unless x is below every v. */
SCP_INLINE int sum_inverse_distances(int n, const double *diagonal, const double *beside, double x, double *sums) {
    double per_pivot = 0, slope = 0, bend = 0; /* the pivot's first and second derivatives, over the pivot */
    sums[0] = sums[1] = 0;
    for (int i = 0; i < n; i++) {
        const double coupling = i ? beside[i - 1] * beside[i - 1] * per_pivot : 0;
        const double pivot = diagonal[i] - x - coupling;
        if (!(pivot > 0)) return 0;
        per_pivot = 1 / pivot;
        bend = coupling * (bend - 2 * slope * slope) * per_pivot;
        slope = (coupling * slope - 1) * per_pivot;
        sums[0] -= slope;
        sums[1] += slope * slope - bend;
    }
    return 1;
}

/* Laguerre's iteration rises from Gershgorin's bound to the least eigenvalue, and never passes it. */
SCP_HOT static double approach_least_eigenvalue(int n, const double *diagonal, const double *beside, double accuracy) {
    double x = INFINITY, sums[2];
    for (int i = 0; i < n; i++) x = scp_min(x, diagonal[i] - fabs(beside[i]) - (i ? fabs(beside[i - 1]) : 0));
    for (int step = 0; step < MOST_LAGUERRE_STEPS && sum_inverse_distances(n, diagonal, beside, x, sums); step++) {
        const double spread = sqrt((n - 1) * scp_max(0, n * sums[1] - sums[0] * sums[0]));
        const double at_least = n / (sums[0] + spread), at_most = sums[0] / sums[1];
        if (!isfinite(sums[1])) break;
        x += at_least;
        if (at_most - at_least <= accuracy * fabs(x)) break;
    }
    return x;
}

SCP_API double scp_bound_least_eigenvalue(const scp_eigen_work *work, int n, double *a, double *scratch,
                                          double accuracy) {
    double size;
    if (uses_lapack(work, n) || !scp_all_finite(n * n, a)) {
        scp_eigen(work, n, a, scratch, 0);
        return scratch[0];
    }
    size = to_unit_size(n, a);
    tridiagonalize(n, a, scratch, work->reals, work->reals + n);
    return size * approach_least_eigenvalue(n, scratch, work->reals, accuracy);
}
