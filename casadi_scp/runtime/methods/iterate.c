/* Changes of the iterate that several methods make. */
#include "solver.h"

SCP_API int scp_try_step(scp_solver *s, double length, const double *dx) {
    return scp_evaluate_step(&s->model, &s->point, length, dx, &s->trial);
}

SCP_API void scp_accept_trial(scp_solver *s) {
    const scp_point previous = s->point;
    s->point = s->trial;
    s->trial = previous;
    s->has_moved = 1;
}

/* Moves x by dx and keeps z, unless the model is not finite there. */
SCP_API int scp_move(scp_solver *s, const double *dx) {
    if (scp_largest(s->problem->n, dx) == 0) return 1;
    if (!scp_try_step(s, 1, dx)) return 0;
    scp_copy(s->model.layout.count, s->point.z, s->trial.z);
    scp_accept_trial(s);
    return 1;
}

/* Gives the cones the weights of z and sigma. Returns 0 unless both are inside. */
SCP_API int scp_weigh_cones(scp_solver *s) { return scp_scale_cones(&s->cones, s->point.z, s->sigma, s->center); }

SCP_API void scp_find_room(scp_solver *s, scp_direction *direction) {
    scp_measure_room(&s->cones, s->point.z, s->sigma, direction);
}

/* Replaces z and sigma by the pair with z o sigma = mu e and z - sigma / rho = G - sigma / rho. */
SCP_API void scp_split(scp_solver *s, double mu, double rho) {
    const int dim = s->cones.dim;
    double *difference = s->scratch_G;
    scp_combine(dim, s->point.G, -1 / rho, s->sigma, difference);
    scp_project(&s->cones, difference, mu / rho, s->point.z);
    for (int k = 0; k < dim; k++) difference[k] *= -rho;
    scp_project(&s->cones, difference, mu * rho, s->sigma);
    scp_fill(s->model.layout.count - dim, 0, s->point.z + dim);
}
