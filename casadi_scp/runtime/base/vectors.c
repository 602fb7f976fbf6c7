/* Operations on whole vectors. */
#include "dense.h"

SCP_HOT SCP_API void scp_combine(int n, const double *u, double a, const double *v, double *to) {
    scp_inner_combine(n, u, a, v, to);
}

/* The two halves of a long vector are summed side by side, so that neither waits for its own additions. */
SCP_HOT SCP_API double scp_dot(int n, const double *u, const double *v) {
    const int half = n / 2;
    double first[SCP_QUAD] = {0, 0, 0, 0}, second[SCP_QUAD] = {0, 0, 0, 0};
    if (n < 8 * SCP_QUAD) return scp_inner_dot(n, u, v);
    SCP_IN_LANES(i, lane, half, {
        first[lane] += u[i] * v[i];
        second[lane] += u[half + i] * v[half + i];
    });
    return scp_sum_of_lanes(first) + scp_sum_of_lanes(second) + (n % 2 ? u[n - 1] * v[n - 1] : 0);
}

SCP_HOT SCP_API double scp_largest(int n, const double *u) {
    double largest[SCP_QUAD] = {0, 0, 0, 0};
    SCP_IN_LANES(i, lane, n, largest[lane] = scp_max(fabs(u[i]), largest[lane]));
    return scp_max_of_lanes(largest);
}

/* u - u is zero for a finite u, and otherwise a NaN. */
SCP_HOT SCP_API int scp_all_finite(int n, const double *u) {
    double sums[SCP_QUAD] = {0, 0, 0, 0};
    SCP_IN_LANES(i, lane, n, sums[lane] += u[i] - u[i]);
    return scp_sum_of_lanes(sums) == 0;
}
