/* The formulas of a second-order cone {(t, v) : |v| <= t} that other parts inline with a constant dimension.
 * Entry 0 of an element is its head t, and the rest its tail v. The eigenvalues are t - |v| and t + |v|. */
#ifndef SCP_SECOND_ORDER_H
#define SCP_SECOND_ORDER_H

#include "cone.h"

/* W has three eigenvalues: along (1, axis), along (1, -axis), and across both. The axis is a unit tail, or zero. */
typedef struct {
    double high, low, across;
} scp_spectrum;

/* The fields of the state. Those of a spectrum are three in a row. The axis has `dim` fields, of which the first is
 * unused, and so has the scaled point, which follows it. */
enum {
    SCP_LORENTZ_WEIGHTS = 0,   /* W's spectrum */
    SCP_LORENTZ_ROOTS = 3,     /* that of its square root; in a cone that turns, z's two eigenvalues */
    SCP_LORENTZ_POINT_DET = 6, /* the determinant of the scaled point, sqrt(W) z */
    SCP_LORENTZ_TURNS = 7,     /* see turning.c */
    SCP_LORENTZ_AXIS = 8
};

/* One cone. Field k of its state is state[k * stride]. */
typedef struct {
    int dim;
    size_t stride;
    double *state;
} scp_lorentz;

SCP_INLINE size_t scp_lorentz_fields(int dim) { return SCP_LORENTZ_AXIS + 2 * (size_t)dim; }

SCP_INLINE scp_lorentz scp_lorentz_of(const scp_block *block) {
    const scp_lorentz cone = {block->dim, block->is_packed ? SCP_QUAD : 1, block->state};
    return cone;
}

/* Cone `first + lane` of a group, where `first` opens a pack. */
SCP_INLINE scp_lorentz scp_lorentz_in(const scp_block *group, int dim, int first, int lane) {
    const scp_lorentz cone = {dim, SCP_QUAD, group->state + first * scp_lorentz_fields(dim) + lane};
    return cone;
}

SCP_INLINE double *scp_lorentz_field(scp_lorentz cone, int k) { return cone.state + k * cone.stride; }
SCP_INLINE double scp_axis_entry(scp_lorentz cone, int i) { return *scp_lorentz_field(cone, SCP_LORENTZ_AXIS + i); }

SCP_INLINE scp_spectrum scp_spectrum_at(scp_lorentz cone, int k) {
    const scp_spectrum spectrum = {*scp_lorentz_field(cone, k), *scp_lorentz_field(cone, k + 1),
                                   *scp_lorentz_field(cone, k + 2)};
    return spectrum;
}

SCP_INLINE double scp_tail_dot(int dim, const double *u, const double *v) {
    double sum = u[1] * v[1];
    for (int i = 2; i < dim; i++) sum += u[i] * v[i];
    return sum;
}

SCP_INLINE double scp_tail_norm(int dim, const double *u) { return sqrt(scp_tail_dot(dim, u, u)); }

/* The part of u's tail along the axis. */
SCP_INLINE double scp_along_axis(scp_lorentz cone, const double *u) {
    double sum = scp_axis_entry(cone, 1) * u[1];
    for (int i = 2; i < cone.dim; i++) sum += scp_axis_entry(cone, i) * u[i];
    return sum;
}

/* Applies the operator with W's eigenvectors and the given eigenvalues. */
SCP_INLINE void scp_apply_spectrum(scp_lorentz cone, scp_spectrum spectrum, const double *u, double *out) {
    const double along = scp_along_axis(cone, u);
    const double high = spectrum.high * (u[0] + along) / 2, low = spectrum.low * (u[0] - along) / 2;
    out[0] = high + low;
    for (int i = 1; i < cone.dim; i++) {
        const double axis = scp_axis_entry(cone, i);
        out[i] = spectrum.across * (u[i] - along * axis) + (high - low) * axis;
    }
}

SCP_INLINE void scp_lorentz_product(int dim, const double *u, const double *v, double *out) {
    out[0] = u[0] * v[0] + scp_tail_dot(dim, u, v);
    for (int i = 1; i < dim; i++) out[i] = u[0] * v[i] + v[0] * u[i];
}

/* The nearest point of the cone. */
SCP_INLINE void scp_lorentz_projection(int dim, const double *u, double *out) {
    const double radius = scp_tail_norm(dim, u), high = scp_max(0, u[0] + radius), low = scp_max(0, u[0] - radius);
    const double slope = low > 0 ? 1 : high > 0 ? high / (2 * radius) : 0;
    out[0] = low > 0 ? u[0] : (high + low) / 2;
    for (int i = 1; i < dim; i++) out[i] = slope * u[i];
}

/* Packed cones have 3 or 4 coordinates; routes/native/blocks.py sees to that. Runs KERNEL(dim) with a constant. */
enum { SCP_MOST_PACKED_DIM = 4 };
#define SCP_WITH_PACKED_DIM(dim, KERNEL) ((dim) == 3 ? KERNEL(3) : KERNEL(4))

/* For the Newton matrix: inverse(W) = *diagonal I - lowering lowering' + raising raising'. */
SCP_API void scp_second_order_inverse(const scp_block *block, double *diagonal, double *lowering, double *raising);

#endif
