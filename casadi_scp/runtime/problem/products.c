/* Products with the sparse Jacobian and Hessian. */
#include "model.h"

/* The change of every row along dx. */
SCP_API void scp_multiply_jacobian(const scp_model *model, const double *dx, double *row_change) {
    const scp_problem *problem = model->problem;
    const double *jacobian = model->jacobian;
    double *restrict change = row_change + problem->n;
    scp_copy(problem->n, dx, row_change);
    scp_fill(problem->m, 0, change);
    for (int j = 0; j < problem->n; j++)
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            change[problem->jacobian_row[e]] += jacobian[e] * dx[j];
}

/* out = to + the rows' gradients, weighted by `multipliers` */
SCP_API void scp_add_jacobian_transposed(const scp_model *model, const double *multipliers, const double *to,
                                         double *out) {
    const scp_problem *problem = model->problem;
    const double *jacobian = model->jacobian, *y = multipliers + problem->n;
    for (int j = 0; j < problem->n; j++) {
        double sum = to[j] + multipliers[j];
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            sum += jacobian[e] * y[problem->jacobian_row[e]];
        out[j] = sum;
    }
}

/* dG = DG dx */
SCP_API void scp_change_of_constraints(const scp_model *model, const double *dx, double *dG) {
    const scp_layout *layout = &model->layout;
    scp_multiply_jacobian(model, dx, model->scratch_rows);
    for (int k = 0; k < layout->count; k++) dG[k] = layout->sign[k] * model->scratch_rows[layout->row[k]];
}

/* out = to - DG' sigma */
SCP_API void scp_add_force(const scp_model *model, const double *sigma, const double *to, double *out) {
    scp_scatter(model, sigma, model->scratch_rows);
    scp_add_jacobian_transposed(model, model->scratch_rows, to, out);
}

SCP_API void scp_multiplier_force(const scp_model *model, const double *sigma, double *out) {
    scp_fill(model->problem->n, 0, out);
    scp_add_force(model, sigma, out, out);
}

/* out += H dx, for the first `count` entries of the Hessian's pattern. They come column by column. */
SCP_API void scp_add_hessian_product(const scp_problem *problem, int count, const double *hessian, const double *dx,
                                     double *out) {
    const int *row = problem->hessian_row, *column = problem->hessian_column;
    for (int e = 0; e < count;) {
        const int j = column[e];
        double sum = 0;
        for (; e < count && column[e] == j; e++) {
            sum += hessian[e] * dx[row[e]];
            if (row[e] != j) out[row[e]] += hessian[e] * dx[j];
        }
        out[j] += sum;
    }
}

SCP_API void scp_hessian_diagonal(const scp_problem *problem, const double *hessian, double *out) {
    scp_fill(problem->n, 0, out);
    for (int e = 0; e < problem->n_hessian; e++)
        if (problem->hessian_row[e] == problem->hessian_column[e]) out[problem->hessian_row[e]] += hessian[e];
}

/* For each row of c, the largest of its value and of its derivatives times the variables' sizes. */
SCP_API void scp_largest_terms(const scp_problem *problem, const double *jacobian, const double *values,
                               const double *sizes, double *out) {
    for (int i = 0; i < problem->m; i++) out[i] = fabs(values[i]);
    for (int j = 0; j < problem->n; j++)
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++)
            out[problem->jacobian_row[e]] = scp_max(out[problem->jacobian_row[e]], fabs(jacobian[e] * sizes[j]));
}
