/* The scaled problem: its constraints, values and derivatives. All is in scaled units unless its name says "user".
 *
 * Constraints are gathered into one vector G = [cone blocks; finite bounds; equalities], each entry a signed and
 * shifted row. The slack z and the multiplier sigma have the same layout. An equality is a cone that holds only
 * zero: its z is 0 and its sigma is -lambda. So the gradient of the Lagrangian is grad f - DG' sigma. */
#ifndef SCP_MODEL_H
#define SCP_MODEL_H

#include "../cones/product.h"

typedef struct {
    double *rows; /* [x; c] */
    double *G, *z;
    double f;
} scp_point;

typedef struct {
    int first_bound, first_row_bound, first_equality, count; /* bounds on x come before those on rows of c */
    int *row;
    double *sign, *offset; /* G[k] = sign[k] * rows[row[k]] - offset[k] */
    double *lower, *upper; /* of each row */
    /* For each row of c: no variable that can move enters it, nor the rest of its block. The methods can do nothing
     * about it. So G leaves out such a row, and holds the identity in place of such a block, with a sign of zero. */
    int *is_settled, has_settled_rows;
    int is_exact; /* set by the method: no constraint gets more room than it has */
} scp_layout;

typedef struct {
    const scp_problem *problem;
    const scp_host *host;
    const scp_input *input;
    scp_cones *cones;
    scp_clock *clock;
    scp_layout layout;

    double *gradient, *jacobian, *hessian;
    double *user_x, *user_y, *user_jacobian, *user_hessian, *user_varying;
    int derivative_calls;

    double *row_scale, *x_unit; /* scaled row = row_scale * user's row; x_unit = 1 / row_scale */
    double objective_scale;
    double objective_share; /* 1, or less in restoration */

    int *is_curved;       /* with these variables held, the constraints are linear in the others */
    double *shift_share;  /* of a shift of the Hessian that each variable takes */
    int *is_curved_row;   /* for each row of c; a block's first row speaks for the whole block */
    int has_curved_cones; /* some cone block is nonlinear in x */

    double *scratch_x, *scratch_rows, *scratch_G; /* hold nothing between calls */
} scp_model;

static inline int scp_is_affine(const scp_problem *problem) { return problem->affine; }
static inline int scp_is_quadratic_program(const scp_problem *problem) {
    return scp_is_affine(problem) && problem->quadratic;
}

/* How large x[j] counts as in the methods: its unit, or how far it has come from the start if that is more. Unlike
 * |x[j]|, this does not depend on the origin. */
static inline double scp_extent(const scp_model *model, const double *x, int j) {
    const double start =
        scp_clamp(model->input->x0[j] * model->row_scale[j], model->layout.lower[j], model->layout.upper[j]);
    return scp_max(1, fabs(x[j] - start));
}

static inline double scp_largest_extent(const scp_model *model, const double *x) {
    double largest = 1;
    for (int j = 0; j < model->problem->n; j++) largest = scp_max(largest, scp_extent(model, x, j));
    return largest;
}

/* layout.c */
SCP_API void scp_take_model(scp_model *model, scp_memory *memory);
SCP_API void scp_take_point(const scp_problem *problem, scp_point *point, scp_memory *memory);
SCP_API void scp_lay_out_constraints(scp_model *model);
SCP_API void scp_gather(const scp_model *model, const double *rows, double *G);
SCP_API void scp_scatter(const scp_model *model, const double *sigma, double *multipliers);
SCP_API void scp_read_multipliers(scp_model *model, const double *user_multipliers, double *sigma);

/* curvature.c */
SCP_API void scp_find_curved_variables(scp_model *model);

/* evaluate.c. Each returns 0 if a result is not finite. */
SCP_API int scp_evaluate_constants(scp_model *model);
SCP_API int scp_evaluate(scp_model *model, scp_point *point);
SCP_API int scp_evaluate_step(scp_model *model, const scp_point *from, double length, const double *dx, scp_point *to);
SCP_API int scp_differentiate(scp_model *model, const scp_point *point, const double *sigma);
SCP_API void scp_unscale_x(const scp_model *model, const scp_point *point, double *user_x);
SCP_API void scp_scale_derivatives(scp_model *model, int constants_too);

/* products.c */
SCP_API void scp_multiply_jacobian(const scp_model *model, const double *dx, double *row_change);
SCP_API void scp_change_of_constraints(const scp_model *model, const double *dx, double *dG);
SCP_API void scp_add_jacobian_transposed(const scp_model *model, const double *multipliers, const double *to,
                                         double *out);
SCP_API void scp_add_force(const scp_model *model, const double *sigma, const double *to, double *out);
SCP_API void scp_multiplier_force(const scp_model *model, const double *sigma, double *out);
SCP_API void scp_add_hessian_product(const scp_model *model, double varying_share, const double *dx, double *out);
SCP_API void scp_hessian_diagonal(const scp_problem *problem, const double *hessian, double *out);
SCP_API void scp_largest_terms(const scp_problem *problem, const double *jacobian, const double *values,
                               const double *sizes, double *out);
SCP_API void scp_tie_rows(const scp_problem *problem, double *size);

/* scaling.c */
/* Null stands for the user's units. */
SCP_API void scp_set_units(scp_model *model, const double *units);
/* The same, for a model that holds `point` and its derivatives in the user's units. */
SCP_API void scp_convert_to_units(scp_model *model, const double *units, scp_point *point);

#endif
