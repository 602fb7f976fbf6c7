/* The Newton equations of both methods:
 *
 *     (H + shifts) dx - DG' dsigma = -gradient
 *                               dz  =  DG dx + residual + give e <e, dsigma>
 *                           dsigma  =  target - W dz        (for an equality: dz = 0, with e = 1)
 *
 * H and DG are the model's, and W is the one that the cones hold. */
#ifndef SCP_KKT_H
#define SCP_KKT_H

#include "../problem/model.h"
#include "ldl.h"

/* A change of the Newton direction, and what it takes off the errors of the equations. */
enum { SCP_CORRECTIONS = 3 };
typedef struct {
    scp_direction direction;
    double *gain;
} scp_correction;

typedef struct {
    const scp_model *model;

    /* Set by the method. */
    int *pinned;  /* variables that must not move */
    double *give; /* for each entry of G, and equal within a block: 0, or 1 / rho where a constraint is elastic */
    double relative_give; /* if positive, each equality gets this share of its compliance as its give */
    double least_shift;   /* of the Hessian */
    int spares_linear;    /* least_shift is meant for the curved variables alone */

    /* Read by the method. */
    double shift; /* that descent needed */
    int factorizations;
    double *row_weight; /* over the rows [x; c]: the sum of the weights of each one's bounds */

    /* The rest is private to this folder. */
    scp_ldl ldl;
    double last_shift;
    double *shifts, *shares;                   /* the shift of each variable and its part of what descent needs */
    int *inequalities;                         /* for each variable, how many scalar inequalities hold it */
    double variable_caution, equality_caution; /* the factors on the static shifts */
    scp_lost_signs lost;                       /* in the latest factor */
    double varying_share;                      /* of the varying part of the Hessian that the matrix holds */
    const double *residual;                    /* G - z */
    int has_elastic_blocks;
    double *compliance;     /* over the rows of c */
    double *entry_value;    /* the Jacobian's nonzeros in condensed blocks, as entry_nonzero lists them */
    double *packed_columns; /* the columns of the packed blocks again, dense and SCP_MOST_PACKED_DIM long */
    double *vector;         /* over the nodes */

    /* Over the entries of G in condensed blocks. */
    double *relief;            /* of an elastic block, whose weight is W - relief (W e)' */
    double *weighted_residual; /* W residual */

    /* Over the other entries. The right side at node[k] gets share[k] * load[k]. */
    int *node;
    double *share; /* the sign, times a kept bound's share in the weight of its row */

    /* The rows of c with two bounds, which are the entries pair[p] and pair[p] + 1. */
    int n_pairs, *pair;
    double *pair_weight; /* of the two in series */

    double *load;                   /* over G; see kkt_solve.c */
    double *error, *previous_error; /* of the equations for x, then for G */
    scp_correction corrections[SCP_CORRECTIONS];
    double *scratch[4]; /* for one block */
} scp_kkt;

/* The entries of G before this one lie in condensed blocks. */
static inline int scp_first_kept(const scp_problem *problem) { return problem->block_start[problem->n_condensed]; }

static inline int scp_condensed_entries(const scp_problem *problem) {
    return problem->column_start[problem->block_column_start[problem->n_condensed]];
}

/* kkt_blocks.c */
SCP_API void scp_add_blocks(scp_kkt *kkt);

/* kkt_matrix.c */
SCP_API void scp_take_direction(const scp_problem *problem, scp_direction *direction, scp_memory *memory);
SCP_API void scp_take_kkt(scp_kkt *kkt, scp_memory *memory);
/* Forgets the shifts of earlier steps, and pins just the fixed variables. */
SCP_API void scp_reset_kkt(scp_kkt *kkt);
/* With `may_soften`, an indefinite Hessian is first tried with half its varying part. */
SCP_API int scp_factor_kkt(scp_kkt *kkt, const double *x, const double *sigma, int may_soften);
SCP_API int scp_tame(scp_kkt *kkt, const double *x, const double *gradient, const double *dx, double room,
                     double reach);

/* kkt_solve.c and kkt_refine.c */
/* out += give e <e, sigma> */
SCP_API void scp_add_elastic_part(const scp_kkt *kkt, const double *sigma, double *out);
/* Takes from each elastic constraint's residual its part t e, and returns the sum of t^2 / (2 give). */
SCP_API double scp_remove_elastic_part(const scp_kkt *kkt, double *residual);
SCP_API void scp_set_residual(scp_kkt *kkt, const double *residual);
SCP_API void scp_apply_factor(scp_kkt *kkt, const double *gradient, const double *load, scp_direction *out);
SCP_API void scp_solve_kkt(scp_kkt *kkt, const double *gradient, const double *target, scp_direction *direction);
SCP_API int scp_refine(scp_kkt *kkt, const double *gradient, const double *target, double accuracy,
                       scp_direction *direction);

#endif
