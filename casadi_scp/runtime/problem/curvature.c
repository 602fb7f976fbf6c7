/* Where the model is nonlinear, read from the patterns of its derivatives. */
#include "model.h"

/* The share of the Hessian's shift for variables that only follow, such as the P of a bilinear inequality. It must not
 * brake them. */
#define LINEAR_SHARE 1e-8
/* Its multiples spread evenly between whole numbers, and never repeat. */
#define GOLDEN_SECTION 0.6180339887

/* A block's first row stands for the block. */
static void find_curved_rows(scp_model *model) {
    const scp_problem *problem = model->problem;
    model->has_curved_cones = 0;
    for (int i = 0; i < problem->m; i++) model->is_curved_row[i] = problem->row_degree[i] > SCP_DEGREE_AFFINE;
    for (int b = 0; b < problem->n_blocks; b++) {
        int *whole = model->is_curved_row + problem->block_row[problem->block_start[b]];
        for (int k = problem->block_start[b]; k < problem->block_start[b + 1]; k++)
            *whole |= model->is_curved_row[problem->block_row[k]];
        model->has_curved_cones |= *whole;
    }
}

/* A greedy vertex cover of the Hessian's varying entries: of each coupled pair, the variable with more partners.
 * Expects the constants evaluated. */
SCP_API void scp_find_curved_variables(scp_model *model) {
    const scp_problem *problem = model->problem;
    const int *row = problem->hessian_row, *column = problem->hessian_column;
    int *is_curved = model->is_curved;
    double *partners = model->scratch_x, *share = model->shift_share;
    scp_fill(problem->n, 0, partners);
    for (int j = 0; j < problem->n; j++) is_curved[j] = scp_is_quadratic_program(model->problem);
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++) {
        is_curved[row[e]] |= row[e] == column[e];
        partners[row[e]]++;
        partners[column[e]]++;
    }
    for (int e = problem->n_hessian_constant; e < problem->n_hessian; e++)
        if (!is_curved[row[e]] && !is_curved[column[e]])
            is_curved[partners[row[e]] >= partners[column[e]] ? row[e] : column[e]] = 1;
    find_curved_rows(model);
    for (int j = 0; j < problem->n; j++) share[j] = is_curved[j] ? 1 : LINEAR_SHARE;
    for (int e = 0; e < problem->n_hessian_constant; e++) /* a quadratic objective may be nonconvex too */
        if (row[e] != column[e] || model->user_hessian[e] < 0) share[row[e]] = share[column[e]] = 1;
    /* Equal shares would keep a symmetric start symmetric, all the way to a saddle. */
    for (int j = 0; j < problem->n; j++) share[j] *= 0.5 + (j * GOLDEN_SECTION - (int)(j * GOLDEN_SECTION));
}
