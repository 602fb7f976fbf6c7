/* The sizes that the data of an instance suggest for its variables, its rows and its objective. */
#ifndef SCP_UNITS_H
#define SCP_UNITS_H

#include "fit.h"

typedef enum { SCP_FITTED_UNITS, SCP_USER_UNITS } scp_unit_source;

/* Expects the point and its derivatives in the user's units and at zero multipliers. */
SCP_API void scp_fit_units(scp_fit *fit, const scp_model *model, const scp_point *point, scp_unit_source source,
                           double *units);

#endif
