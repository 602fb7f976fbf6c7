/* The sizes that the data of an instance suggest for its variables, its rows and its objective. */
#ifndef SCP_UNITS_H
#define SCP_UNITS_H

#include "model.h"

/* Datum k asks that log[k] + column_log[column[k]] - row_log[row[k]] be zero, with a second derivative counting its
 * column twice. Column n and row m + 1 stand for none, and row m is the objective. Logarithms are to base 2. */
typedef struct {
    int count;
    double *log;
    int *column, *row, *kind;
    double *column_log, *row_log;
    double *half_log;   /* row_log[i] is the sum of these at row_left[i] and row_right[i] */
    double *curvature;  /* the diagonal of the objective's Hessian */
    double *scratch[4]; /* for one number a variable or a row */
} scp_fit;

typedef enum { SCP_FITTED_UNITS, SCP_USER_UNITS } scp_unit_source;

SCP_API void scp_take_fit(const scp_problem *problem, scp_fit *fit, scp_memory *memory);
/* Expects the point and its derivatives in the user's units and at zero multipliers. */
SCP_API void scp_fit_units(scp_fit *fit, const scp_model *model, const scp_point *point, scp_unit_source source,
                           double *units);

#endif
