/* Entry points to single kernels of the runtime, for test_kernels.py. */
#include <stdlib.h>

#include "base/dense.c"
#include "base/eigen.c"
#include "base/vectors.c"
#include "cones/orthant.c"
#include "cones/second_order.c"
#include "linear/ldl_factor.c"
#include "linear/ldl_solve.c"

static scp_problem problem;

void set_size(const char *name, int size) {
#define SET_SIZE(field)                                                                                                \
    if (!strcmp(name, #field)) problem.field = size;
    SCP_SIZES(SET_SIZE)
}

void set_table(const char *name, const int *table) {
#define SET_TABLE(field)                                                                                               \
    if (!strcmp(name, #field)) problem.field = table;
    SCP_TABLES(SET_TABLE)
}

/* Memory whose first use shows if it is a read. */
static double *dirty(size_t count) {
    double *values = malloc((count + 1) * sizeof *values);
    scp_fill((int)count, NAN, values);
    return values;
}

int factor_and_solve(const scp_blas *blas, double *matrix, double *vector) {
    const scp_ldl ldl = {.problem = &problem,
                         .blas = blas,
                         .matrix = matrix,
                         .factor = dirty(problem.supernode_offset[problem.n_supernodes]),
                         .pivots = dirty(problem.n_nodes),
                         .terms = dirty(problem.n_nodes),
                         .scratch = dirty(problem.largest_update)};
    scp_lost_signs lost;
    const int has_inertia = scp_ldl_factor(&ldl, &lost);
    if (has_inertia) scp_ldl_solve(&ldl, vector);
    free(ldl.factor), free(ldl.pivots), free(ldl.terms), free(ldl.scratch);
    return has_inertia;
}

void multiply(int rows, int columns, int depth, const double *a, const double *b, int transposed, double *c) {
    const scp_shape shape = {rows, columns, depth};
    scp_multiply(NULL, shape, a, transposed ? scp_transposed(b, columns) : scp_plain(b, depth), c);
}

double bound_least_eigenvalue(int n, double *a, double accuracy) {
    const scp_eigen_work work = {.reals = dirty(scp_eigen_reals(n, 0) + n)};
    const double bound = scp_bound_least_eigenvalue(&work, n, a, work.reals + scp_eigen_reals(n, 0), accuracy);
    free(work.reals);
    return bound;
}

double log_det_of_orthant(int dim, const double *u) {
    const scp_block block = {.dim = dim, .count = 1};
    return scp_orthant().log_det(&block, u);
}

/* Runs the operations of a step on `count` second-order cones, as one group or one by one. `given` has z, sigma, dz and
 * dsigma, and `vectors` gets the centre, W dz, its inverse on dz and the second-order term. `numbers` gets the barrier,
 * the two longest steps and how many cones turn. */
int step_of_cones(int dim, int count, int as_group, int may_turn, const double *given, double *vectors,
                  double *numbers) {
    const scp_cone cone = scp_second_order();
    const int length = dim * count, together = as_group ? count : 1;
    double *state = dirty(scp_lorentz_fields(dim) * count), *scratch = dirty(3 * dim);
    const scp_block block = {
        .dim = dim, .count = together, .is_packed = as_group, .state = state, .scratch = scratch, .may_turn = may_turn};
    int inside = 1;
    numbers[0] = numbers[3] = 0;
    numbers[1] = numbers[2] = 10;
    for (int k = 0; k < length && inside; k += together * dim) {
        const double *z = given + k, *sigma = z + length, *dz = sigma + length, *dsigma = dz + length;
        inside = cone.scale(&block, z, sigma, vectors + k);
        cone.weigh(&block, dz, 0, vectors + length + k);
        cone.weigh(&block, dz, 1, vectors + 2 * length + k);
        cone.second_order_term(&block, dz, dsigma, vectors + 3 * length + k);
        numbers[0] += cone.log_det(&block, z);
        numbers[1] = cone.longest_step(&block, z, dz, 0, numbers[1]);
        numbers[2] = cone.longest_step(&block, sigma, dsigma, 1, numbers[2]);
        for (int c = 0; c < together; c++) numbers[3] += is_turning(cone_at(&block, c));
    }
    free(state), free(scratch);
    return inside;
}
