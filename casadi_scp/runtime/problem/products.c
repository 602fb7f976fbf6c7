/* Products with the sparse Jacobian and Hessian. */
#include "../base/sparse.h"
#include "model.h"

/* The change of every row along dx. */
SCP_HOT SCP_API void scp_multiply_jacobian(const scp_model *model, const double *dx, double *row_change) {
    const scp_problem *problem = model->problem;
    const double *jacobian = model->jacobian;
    double *restrict change = row_change + problem->n;
    scp_copy(problem->n, dx, row_change);
    scp_fill(problem->m, 0, change);
    SCP_EACH_NONZERO(problem, e, i, j, change[i] += jacobian[e] * dx[j]);
}

/* out = to + the rows' gradients, weighted by `multipliers` */
SCP_HOT SCP_API void scp_add_jacobian_transposed(const scp_model *model, const double *multipliers, const double *to,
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
    SCP_INDEPENDENT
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

/* out += weight H dx, for the entries from `first` to `end` of the Hessian's pattern. They come column by column. */
static void add_part_of_hessian(const scp_model *model, int first, int end, double weight, const double *dx,
                                double *out) {
    const int *row = model->problem->hessian_row, *column = model->problem->hessian_column;
    const double *hessian = model->hessian;
    for (int e = first; e < end;) {
        const int j = column[e];
        const double weighted = weight * dx[j];
        double sum = 0;
        for (; e < end && column[e] == j; e++) {
            sum += hessian[e] * dx[row[e]];
            if (row[e] != j) out[row[e]] += hessian[e] * weighted;
        }
        out[j] += weight * sum;
    }
}

/* out += H dx, with only `varying_share` of the part of H that varies. */
SCP_API void scp_add_hessian_product(const scp_model *model, double varying_share, const double *dx, double *out) {
    const scp_problem *problem = model->problem;
    add_part_of_hessian(model, 0, problem->n_hessian_constant, 1, dx, out);
    add_part_of_hessian(model, problem->n_hessian_constant, problem->n_hessian, varying_share, dx, out);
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
    SCP_EACH_NONZERO(problem, e, i, j, out[i] = scp_max(out[i], fabs(jacobian[e] * sizes[j])));
}

/* Makes positive sizes of the rows of c into units that leave every cone as it is. The rows of a second-order cone
 * share the largest, and entry (i, j) of a matrix gets the geometric mean of those of (i, i) and (j, j). */
SCP_API void scp_tie_rows(const scp_problem *problem, double *size) {
    const int *left = problem->row_left, *right = problem->row_right;
    for (int i = problem->n_g; i < problem->m; i++)
        if (left[i] == right[i]) size[left[i]] = scp_max(size[left[i]], size[i]);
    for (int i = problem->n_g; i < problem->m; i++)
        size[i] = left[i] == right[i] ? size[left[i]] : sqrt(size[left[i]]) * sqrt(size[right[i]]);
}
