/* One robust fit to the logarithms of the data. analysis/units.py is the same in NumPy; docs/methods.md explains it.
 *
 * Only the start depends on the origin, and it counts only as far as the other data agree with it. */
#include "units.h"

/* A datum that is this many powers of two off the fit may be an accident, and loses weight beyond. */
#define SPREAD 4.0
/* Each sweep carries information one stage further. Many would let a long chain drift off exponentially. */
#define SWEEPS 12
/* A coefficient or a residual below this share of the others in its row is rounding, such as cos(pi / 2). */
#define NOISE 1e-13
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

/* The kinds of data. A limit is the width of a variable's bounds, or the room that an inequality has at the start. */
enum { COEFFICIENT, RESIDUAL, USER_UNIT, START, LIMIT, SLOPE, CURVATURE };

SCP_API void scp_take_fit(const scp_problem *problem, scp_fit *fit, scp_memory *memory) {
    const size_t most = problem->jacobian_start[problem->n] + 5 * (size_t)problem->n + 2 * (size_t)problem->m;
    fit->log = scp_take_reals(memory, most);
    fit->column = scp_take_integers(memory, most);
    fit->row = scp_take_integers(memory, most);
    fit->kind = scp_take_integers(memory, most);
    SCP_TAKE(memory, problem->n + 1, &fit->column_log, &fit->curvature);
    SCP_TAKE(memory, problem->m + 2, &fit->row_log, &fit->half_log);
    for (int k = 0; k < 4; k++) fit->scratch[k] = scp_take_reals(memory, scp_larger(problem->n, problem->m) + 2);
}

static void add_datum(scp_fit *fit, double value, int column, int row, int kind) {
    if (value == 0 || !isfinite(value)) return;
    fit->log[fit->count] = log2(fabs(value));
    fit->column[fit->count] = column;
    fit->row[fit->count] = row;
    fit->kind[fit->count++] = kind;
}

static void collect_data(scp_fit *fit, const scp_model *model, const scp_point *point) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m;
    const double *lower = model->layout.lower, *upper = model->layout.upper, *x = point->rows;
    const double steepest = scp_largest(n, model->gradient);
    double *ones = fit->scratch[0], *terms = fit->scratch[1], *largest = fit->scratch[2];
    scp_fill(m, 0, terms);
    scp_fill(n, 1, ones);
    scp_largest_terms(problem, model->user_jacobian, terms, ones, largest);
    fit->count = 0;
    for (int j = 0; j < n; j++) {
        add_datum(fit, 1, j, m + 1, USER_UNIT);
        if (x[j] == model->input->x0[j]) add_datum(fit, 1 / x[j], j, m + 1, START);
        add_datum(fit, 1 / (upper[j] - lower[j]), j, m + 1, LIMIT);
        if (fabs(model->gradient[j]) > NOISE * steepest) add_datum(fit, model->gradient[j], j, m, SLOPE);
        add_datum(fit, fit->curvature[j], j, m, CURVATURE);
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const double coefficient = model->user_jacobian[e];
            if (fabs(coefficient) > NOISE * largest[i]) add_datum(fit, coefficient, j, i, COEFFICIENT);
            terms[i] += fabs(coefficient * x[j]);
        }
    }
    for (int i = 0; i < m; i++) {
        const int is_cone = problem->row_cone[i], is_equality = lower[n + i] == upper[n + i];
        const double rooms[] = {x[n + i] - (is_cone ? 0 : lower[n + i]), is_equality ? 0 : upper[n + i] - x[n + i]};
        for (const double *room = rooms; room < rooms + 2 && !model->layout.is_settled[i]; room++)
            if (fabs(*room) > NOISE * terms[i] && fabs(*room) < SCP_INFINITE_BOUND)
                add_datum(fit, *room, n, i, *room > 0 && !is_cone && !is_equality ? LIMIT : RESIDUAL);
    }
}

static inline double power_of_datum(const scp_fit *fit, int k) { return fit->kind[k] == CURVATURE ? 2 : 1; }

static inline double misfit_of(const scp_fit *fit, int k) {
    return fit->log[k] + power_of_datum(fit, k) * fit->column_log[fit->column[k]] - fit->row_log[fit->row[k]];
}

/* A positive misfit asks for a smaller unit of the variable, or a larger one of the row. Anything can be small by
 * accident, but a large coefficient or residual is real. A limit may only mean "none", a start may be noise or lie in
 * another origin, and an objective's terms may be penalties. */
static inline double weight_of(int kind, double misfit) {
    const double trust = SPREAD / scp_max(SPREAD, fabs(misfit)), square = trust * trust;
    switch (kind) {
    case COEFFICIENT:
        return misfit < 0 ? trust : 1;
    case RESIDUAL:
        return misfit < 0 ? 0.3 * square : 1;
    case USER_UNIT:
        return 0.01 * trust;
    case START:
        return (misfit < 0 ? 1 : 0.3) * square * square;
    case LIMIT:
        return 0.5 * square * square;
    default:
        return 0.5 * trust;
    }
}

static void fit_rows(scp_fit *fit, const scp_problem *problem) {
    const int m = problem->m, *left = problem->row_left, *right = problem->row_right;
    double *pull = fit->scratch[0], *weight = fit->scratch[1], *half_pull = fit->scratch[2],
           *half_weight = fit->scratch[3];
    for (int k = 0; k < 4; k++) scp_fill(m + 2, 0, fit->scratch[k]);
    for (int k = 0; k < fit->count; k++) {
        const double misfit = misfit_of(fit, k), trust = weight_of(fit->kind[k], misfit);
        pull[fit->row[k]] += trust * misfit;
        weight[fit->row[k]] += trust;
    }
    for (int i = 0; i < m; i++) {
        half_pull[left[i]] += pull[i];
        half_pull[right[i]] += pull[i];
        half_weight[left[i]] += weight[i];
        half_weight[right[i]] += weight[i];
    }
    for (int i = 0; i < m; i++)
        if (half_weight[i] > 0) fit->half_log[i] += half_pull[i] / half_weight[i] / 2;
    for (int i = 0; i < m; i++) fit->row_log[i] = fit->half_log[left[i]] + fit->half_log[right[i]];
    if (weight[m] > 0) fit->row_log[m] += pull[m] / weight[m];
}

static void fit_columns(scp_fit *fit, const scp_problem *problem) {
    double *pull = fit->scratch[0], *weight = fit->scratch[1];
    for (int k = 0; k < 2; k++) scp_fill(problem->n + 1, 0, fit->scratch[k]);
    for (int k = 0; k < fit->count; k++) {
        const double misfit = misfit_of(fit, k), power = power_of_datum(fit, k),
                     trust = weight_of(fit->kind[k], misfit);
        pull[fit->column[k]] += trust * power * misfit;
        weight[fit->column[k]] += trust * power * power;
    }
    for (int j = 0; j < problem->n; j++)
        if (weight[j] > 0) fit->column_log[j] -= pull[j] / weight[j];
}

/* Coefficients leave one factor common to all units open, which sweeps would find only slowly. */
static void fit_common_factor(scp_fit *fit, const scp_problem *problem) {
    double pull = 0, weight = 0;
    for (int k = 0; k < fit->count; k++) {
        const int side = (fit->column[k] == problem->n) - (fit->row[k] == problem->m + 1);
        if (side) {
            const double misfit = misfit_of(fit, k), trust = weight_of(fit->kind[k], misfit);
            pull += side * trust * misfit;
            weight += trust;
        }
    }
    if (weight == 0) return;
    for (int j = 0; j < problem->n; j++) fit->column_log[j] += pull / weight;
    for (int i = 0; i <= problem->m; i++) fit->row_log[i] += pull / weight, fit->half_log[i] += pull / weight / 2;
}

static double violation_of(const scp_model *model, const scp_point *point, int i) {
    const int row = model->problem->n + i;
    return fabs(point->rows[row] - scp_clamp(point->rows[row], model->layout.lower[row], model->layout.upper[row]));
}

/* In a long chain, the coefficients make the states far smaller than the inputs. A violation shows how far they must
 * go. So a unit that rests on coefficients alone is raised towards the user's, until no row is violated by more than its
 * largest term. */
static void raise_small_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    double *reach = fit->scratch[0], factor = 1;
    scp_fill(problem->m, 0, reach);
    scp_largest_terms(problem, model->user_jacobian, reach, units, reach);
    for (int i = 0; i < problem->m; i++)
        if (!problem->row_cone[i] && reach[i] > 0)
            factor = scp_max(factor, violation_of(model, point, i) / reach[i]);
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

static void fit_logarithms(scp_fit *fit, const scp_problem *problem) {
    scp_fill(problem->n + 1, 0, fit->column_log);
    scp_fill(problem->m + 2, 0, fit->row_log);
    scp_fill(problem->m + 2, 0, fit->half_log);
    fit_rows(fit, problem);
    fit_rows(fit, problem);
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        fit_columns(fit, problem);
        fit_common_factor(fit, problem);
        fit_rows(fit, problem);
    }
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
        collect_data(fit, model, point);
        fit_logarithms(fit, model->problem);
        set_variable_units(fit, model, point, units);
        set_row_units(fit, model, point, units);
    }
    set_objective_unit(fit, model, units);
}
