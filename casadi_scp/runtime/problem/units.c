/* From the fit to the units of the variables, the rows and the objective. analysis/units.py is the same in NumPy. */
#include "units.h"

/* Small coefficients make the fit err upwards. A unit is lowered by up to this factor, towards the user's or the start.
 */
#define DOUBT 32
/* In the user's units, rows are only scaled down, to coefficients of this size. */
#define LARGEST_USER_COEFFICIENT 100
/* Rounds to the nearest power of two, with a threshold that simple data do not hit. */
#define ROUNDING_SHIFT 0.4571
/* The objective's unit is no more than this share of its largest term. */
#define LARGEST_TERM_SHARE 0.3
/* How much a second derivative counts in a term, beside a first. */
#define CURVATURE_SHARE 0.1

static double violation_of(const scp_model *model, const scp_point *point, int i) {
    const int row = model->problem->n + i;
    return fabs(point->rows[row] - scp_clamp(point->rows[row], model->layout.lower[row], model->layout.upper[row]));
}

/* In a long chain, the coefficients make the states far smaller than the inputs. A violation shows how far they must
 * go. So a unit that rests on coefficients alone is raised towards the user's, until no row is violated by more than
 * its largest term. */
static void raise_small_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    double *reach = fit->scratch[0], factor = 1;
    scp_fill(problem->m, 0, reach);
    scp_largest_terms(problem, model->user_jacobian, reach, units, reach);
    for (int i = 0; i < problem->m; i++)
        if (!problem->row_cone[i] && reach[i] > 0) factor = scp_max(factor, violation_of(model, point, i) / reach[i]);
    for (int j = 0; j < problem->n; j++) {
        const double width = model->layout.upper[j] - model->layout.lower[j];
        const int has_own_data = model->gradient[j] != 0 || fit->curvature[j] != 0 || model->input->x0[j] != 0;
        if (!has_own_data) units[j] = scp_clamp(scp_min(1, width), units[j], factor * units[j]);
    }
}

/* The fit makes an input as large as one stage's change needs, which its bounds or its cone may be far from allowing.
 */
static void set_variable_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    const int n = problem->n;
    double *reach = fit->scratch[0];
    for (int j = 0; j < n; j++) {
        const double fitted = exp2(scp_clamp(fit->column_log[j], -200, 200));
        const double width = model->layout.upper[j] - model->layout.lower[j];
        units[j] = scp_clamp(scp_max(1, fabs(model->input->x0[j])), fitted / DOUBT, fitted);
        if (width > 0) units[j] = scp_min(units[j], width);
    }
    raise_small_units(fit, model, point, units);
    scp_largest_terms(problem, model->user_jacobian, point->rows + n, units, reach);
    for (int j = 0; j < n; j++) {
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const double both = reach[problem->row_left[i]] * reach[problem->row_right[i]];
            if (problem->row_cone[i] && both > 0)
                units[j] = scp_min(units[j], sqrt(both) / fabs(model->user_jacobian[e]));
        }
        units[j] = exp2(floor(log2(units[j]) + ROUNDING_SHIFT));
    }
}

/* Makes the largest term of each row one, or of each row of a matrix. A curved row may be flat at the start, so a tenth
 * of its violation counts as a term too. */
static void set_row_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m, *left = problem->row_left, *right = problem->row_right;
    double *size = fit->scratch[0], *largest = fit->scratch[1];
    for (int i = 0; i < m; i++) {
        size[i] = 0.1 * (problem->row_cone[i] ? point->rows[n + i] : violation_of(model, point, i));
        units[n + i] = exp2(scp_clamp(fit->row_log[i], -400, 400));
    }
    scp_largest_terms(problem, model->user_jacobian, size, units, size);
    scp_fill(m, 0, largest);
    for (int i = 0; i < m; i++) {
        largest[left[i]] = scp_max(largest[left[i]], size[i] / units[n + i]);
        largest[right[i]] = scp_max(largest[right[i]], size[i] / units[n + i]);
    }
    for (int i = 0; i < m; i++) largest[i] = largest[i] > 0 ? sqrt(largest[i]) : 1;
    for (int i = 0; i < m; i++) units[n + i] *= largest[left[i]] * largest[right[i]];
}

/* At mu = 1, the gap is then about the sum of the objective's terms. */
static void set_objective_unit(const scp_fit *fit, const scp_model *model, double *units) {
    const int n = model->problem->n;
    double largest = 0, sum = 0;
    for (int j = 0; j < n; j++) {
        const double term =
            (fabs(model->gradient[j]) + CURVATURE_SHARE * fabs(fit->curvature[j]) * units[j]) * units[j];
        largest = scp_max(largest, term);
        sum += term;
    }
    units[n + model->problem->m] =
        sum > 0 ? scp_min(LARGEST_TERM_SHARE * largest, sum / scp_max(1, model->cones->degree)) : 1;
}

static void set_user_units(const scp_model *model, double *units) {
    const scp_problem *problem = model->problem;
    double *of_rows = units + problem->n;
    scp_fill(problem->n, 1, units);
    scp_fill(problem->m, LARGEST_USER_COEFFICIENT, of_rows);
    scp_largest_terms(problem, model->user_jacobian, of_rows, units, of_rows);
    for (int i = 0; i < problem->m; i++) of_rows[i] /= LARGEST_USER_COEFFICIENT;
    scp_tie_rows(problem, of_rows);
}

SCP_API void scp_fit_units(scp_fit *fit, const scp_model *model, const scp_point *point, scp_unit_source source,
                           double *units) {
    scp_hessian_diagonal(model->problem, model->user_hessian, fit->curvature);
    if (source == SCP_USER_UNITS) {
        set_user_units(model, units);
    } else {
        scp_fit_logarithms(fit, model, point);
        set_variable_units(fit, model, point, units);
        set_row_units(fit, model, point, units);
    }
    set_objective_unit(fit, model, units);
}
