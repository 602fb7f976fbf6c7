/* Connects the parts of a solver, and gives each its memory. */
#include "solver.h"

SCP_API void scp_lay_out_memory(scp_solver *s, scp_memory *memory, int with_blas) {
    const scp_problem *problem = s->problem;
    s->cones.problem = s->model.problem = problem;
    s->cones.clock = s->model.clock = &s->clock;
    s->model.cones = &s->cones;
    s->kkt.model = s->assessment.model = &s->model;

    memory->n_reals = memory->n_integers = 0;
    scp_take_cones(&s->cones, memory, with_blas);
    scp_take_model(&s->model, memory);
    scp_take_fit(problem, &s->fit, memory);
    scp_take_assessment(&s->assessment, memory);
    scp_take_kkt(&s->kkt, memory);
    scp_take_point(problem, &s->point, memory);
    scp_take_point(problem, &s->warm.point, memory);
    scp_take_point(problem, &s->trial, memory);
    scp_take_direction(problem, &s->step, memory);
    scp_take_direction(problem, &s->spare, memory);
    SCP_TAKE(memory, problem->n, &s->gradient, &s->damping.gradient, &s->lagrangian.gradient, &s->scratch_x,
             &s->dual_residual);
    SCP_TAKE(memory, scp_most_constraints(problem), &s->sigma, &s->center, &s->target, &s->residual,
             &s->lagrangian.estimate, &s->lagrangian.predicted, s->scratch_G, s->scratch_G + 1, &s->trial_sigma,
             &s->warm.sigma, &s->margin);
    s->scratch_rows = scp_take_reals(memory, (size_t)problem->n + problem->m + 1);
}

#ifdef SCP_WITH_MEASURE
SCP_API scp_memory scp_measure(const scp_problem *problem, int with_blas) {
    scp_solver s;
    scp_memory memory = {NULL, NULL, 0, 0};
    s.problem = problem;
    scp_lay_out_memory(&s, &memory, with_blas);
    return memory;
}
#endif
