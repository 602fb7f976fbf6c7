/* One robust fit of units to the logarithms of an instance's data. */
#ifndef SCP_FIT_H
#define SCP_FIT_H

#include "model.h"

/* A width is that of a variable's bounds, and a room is what an inequality has at the start. */
typedef enum {
    SCP_COEFFICIENT,
    SCP_RESIDUAL,
    SCP_ROOM,
    SCP_USER_UNIT,
    SCP_START,
    SCP_WIDTH,
    SCP_SLOPE,
    SCP_CURVATURE,
    SCP_DATA_KINDS
} scp_data_kind;

/* Datum k asks that log[k] + column_log[column[k]] - row_log[row[k]] be zero, with a second derivative counting its
 * column twice. Column n and row m + 1 stand for none, and row m is the objective. Logarithms are to base 2. */
typedef struct {
    int count;
    double *log;
    int *column, *row;
} scp_data;

typedef struct {
    scp_data data[SCP_DATA_KINDS];
    double *column_log, *row_log;
    double *half_log;   /* row_log[i] is the sum of these at row_left[i] and row_right[i] */
    double *curvature;  /* the diagonal of the objective's Hessian */
    double *scratch[2]; /* each for two numbers a variable or a row */
} scp_fit;

SCP_API void scp_take_fit(const scp_problem *problem, scp_fit *fit, scp_memory *memory);
/* Fills column_log and row_log. Expects `curvature`, and the point and its derivatives in the user's units. */
SCP_API void scp_fit_logarithms(scp_fit *fit, const scp_model *model, const scp_point *point);

#endif
