/* Sparse L D L' by supernodes, in a fixed order and without pivoting. */
#ifndef SCP_LDL_H
#define SCP_LDL_H

#include "../base/dense.h"

typedef struct {
    const scp_problem *problem;
    const scp_blas *blas;
    double *matrix; /* the lower triangle, laid out as the factor: one dense panel for each supernode */
    double *factor, *pivots;
    double *terms;   /* for each pivot, the sum of the magnitudes that it is added up from */
    double *scratch; /* largest_update */
    int *places;     /* 2 n_nodes */
} scp_ldl;

/* Returns 1 if the inertia is that of node_sign. */
SCP_API int scp_ldl_factor(const scp_ldl *ldl);
SCP_API void scp_ldl_solve(const scp_ldl *ldl, double *vector);

#endif
