/* Evidence that constraints cannot be met.
 *
 * Take multipliers y in the dual cones. At every feasible point the sum of y times (row - bound) is at most zero. If
 * that sum is positive here and its gradient vanishes, it is positive nearby, and for affine rows everywhere. */
#include "certificate.h"

/* The share of its own terms by which an entry of the gradient may miss zero. */
#define CANCELLATION 1e-9
enum { MOST_PASSES = 40 };

static double excess_of(const scp_model *model, const scp_point *point, const double *y, int row) {
    const int n = model->problem->n;
    if (y[row] == 0) return 0;
    if (row >= n && model->problem->row_kind[row - n] == SCP_ROW_IN_BLOCK) return y[row] * point->rows[row];
    return y[row] * (point->rows[row] - (y[row] < 0 ? model->layout.lower : model->layout.upper)[row]);
}

static double total_excess(const scp_model *model, const scp_point *point, const double *y) {
    double sum = 0;
    for (int i = 0; i < model->problem->n + model->problem->m; i++) sum += excess_of(model, point, y, i);
    return sum;
}

SCP_API double scp_reach_of_evidence(const scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    double change = 0;
    scp_fill(model->problem->n, 0, model->scratch_x);
    scp_add_jacobian_transposed(model, a->multipliers, model->scratch_x, model->scratch_x);
    for (int j = 0; j < model->problem->n; j++)
        if (model->layout.lower[j] != model->layout.upper[j])
            change += fabs(model->scratch_x[j]) * scp_max(scp_extent(model, point->rows, j), model->row_scale[j]);
    return total_excess(model, point, a->multipliers) / scp_max(change, 1e-300);
}

/* Lets a bound balance what is left of variable j's gradient, or else drops its rows. Returns whether it dropped. */
static int balance_variable(const scp_model *model, const scp_point *point, double *y, int j, double affordable) {
    const scp_problem *problem = model->problem;
    const int first = problem->jacobian_start[j], end = problem->jacobian_start[j + 1];
    double sum = 0, terms = 0;
    for (int e = first; e < end; e++) {
        sum += model->jacobian[e] * y[problem->n + problem->jacobian_row[e]];
        terms += fabs(model->jacobian[e] * y[problem->n + problem->jacobian_row[e]]);
    }
    y[j] = -sum;
    if (excess_of(model, point, y, j) >= -affordable) return 0;
    y[j] = 0;
    if (fabs(sum) <= CANCELLATION * terms) return 0;
    for (int e = first; e < end; e++)
        if (model->jacobian[e] != 0) y[problem->n + problem->jacobian_row[e]] = 0;
    return 1;
}

/* A matrix's multiplier is no more exact than its largest entries, so the gradient of a variable that meets only small
 * ones may miss zero by more than their share. Its last row takes up that rounding. All is checked afterwards. */
static void cancel_rounding(const scp_model *model, double *y) {
    const scp_problem *problem = model->problem;
    const double rounding = CANCELLATION * scp_largest(problem->m, y + problem->n);
    for (int j = 0; j < problem->n; j++) {
        const int first = problem->jacobian_start[j], last = problem->jacobian_start[j + 1] - 1;
        double sum = 0;
        if (last <= first || problem->row_kind[problem->jacobian_row[last]] != SCP_ROW_IN_BLOCK) continue;
        for (int e = first; e <= last; e++) sum += model->jacobian[e] * y[problem->n + problem->jacobian_row[e]];
        if (fabs(sum) < rounding * fabs(model->jacobian[last]))
            y[problem->n + problem->jacobian_row[last]] -= sum / model->jacobian[last];
    }
}

/* Drops a block that has left its cone. Returns whether it did. */
static int keep_in_cone(const scp_assessment *a, double *y, int b) {
    const scp_factor f = scp_factor_at(a->model->cones, b);
    const int *rows = a->model->layout.row + f.start;
    double *sigma = a->scratch[0];
    for (int k = 0; k < f.block.dim; k++) sigma[k] = -y[rows[k]];
    if (f.cone->least_eigenvalue(&f.block, sigma) >= -CANCELLATION * scp_largest(f.block.dim, sigma)) return 0;
    for (int k = 0; k < f.block.dim; k++) y[rows[k]] = 0;
    return 1;
}

/* Each entry of the gradient must vanish beside its own terms, which no change of units affects. A residual that is
 * only small would not do: the feasible points of an unstable plant can be any distance away. */
SCP_API int scp_prove_infeasibility(scp_assessment *a, const scp_point *point) {
    const scp_model *model = a->model;
    const int n = model->problem->n, m = model->problem->m;
    double *y = model->scratch_rows, excess = total_excess(model, point, a->multipliers), doubt = 0;
    int dropped = 1;
    scp_copy(n + m, a->multipliers, y);
    cancel_rounding(model, y);
    for (int pass = 0; dropped && pass < MOST_PASSES; pass++) {
        dropped = 0;
        for (int k = 0; k < n; k++)
            dropped |= balance_variable(model, point, y, pass % 2 ? n - 1 - k : k, excess / (2 * n));
        for (int b = 0; b < model->problem->n_blocks; b++) dropped |= keep_in_cone(a, y, b);
    }
    for (int i = n; i < n + m; i++)
        doubt += fabs(y[i]) * CANCELLATION * scp_min(a->size[i], model->row_scale[i] + 1e-5 * a->terms[i]);
    excess = total_excess(model, point, y);
    if (dropped || !(excess > doubt)) return 0;
    for (int i = 0; i < n + m; i++) a->multipliers[i] = y[i] / excess * model->objective_scale;
    return 1;
}

/* A row that depends on x only through steps, such as floor(x), has no slope but may change all the same. */
static int has_only_steps(const scp_model *model, int row) {
    const scp_problem *problem = model->problem;
    for (int e = 0; e < problem->jacobian_start[problem->n]; e++)
        if (problem->jacobian_row[e] == row - problem->n) return 0;
    return model->is_curved_row[row - problem->n];
}

/* The multipliers are the violation of the row, or the part of its block outside the cone, over its squared norm. */
SCP_API int scp_refute_settled_row(scp_assessment *a, const scp_point *point, double tol) {
    const scp_model *model = a->model;
    const int n = model->problem->n, m = model->problem->m, row = a->worst_settled.row, b = a->worst_settled.block;
    double *y = a->multipliers, square;
    if (!(a->worst_settled.infeasibility > tol) || has_only_steps(model, row)) return 0;
    scp_fill(n + m, 0, y);
    if (b < 0) {
        y[row] = point->rows[row] - scp_clamp(point->rows[row], model->layout.lower[row], model->layout.upper[row]);
    } else {
        const scp_factor f = scp_factor_at(model->cones, b);
        const int *rows = model->layout.row + f.start;
        for (int k = 0; k < f.block.dim; k++) a->scratch[0][k] = -point->rows[rows[k]];
        f.cone->project(&f.block, a->scratch[0], 0, a->scratch[1]);
        for (int k = 0; k < f.block.dim; k++) y[rows[k]] = -a->scratch[1][k];
    }
    square = scp_dot(n + m, y, y);
    for (int i = n; i < n + m; i++) y[i] *= model->objective_scale / square;
    scp_fill(n, 0, a->scratch_x);
    scp_add_jacobian_transposed(model, y, a->scratch_x, a->scratch_x);
    for (int j = 0; j < n; j++) y[j] = -a->scratch_x[j]; /* only fixed variables enter */
    return 1;
}
