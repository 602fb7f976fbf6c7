/* One robust fit to the logarithms of the data. analysis/units.py is the same in NumPy; docs/methods.md explains it. */
#include "units.h"

/* A datum that is this many powers of two off the fit may be an accident, and pulls no harder beyond. */
#define SPREAD 4.0
/* Each sweep carries information one stage further. Many would let a long chain drift off exponentially. */
#define SWEEPS 12
/* A coefficient or a constant below this share of the others in its row is rounding, such as cos(pi / 2). */
#define NOISE 1e-13
/* Small coefficients make the fit err upwards. So it may exceed the size of the start, or one, only by what is left
 * after these factors: for a variable that has a start, and for one that has none. */
#define DOUBT_BESIDE_START 1e3
#define DOUBT 32
/* Rounds to the nearest power of two, with a threshold that simple data do not hit. */
#define ROUNDING_SHIFT 0.4571
/* The objective's unit is no more than this share of its largest term. */
#define LARGEST_TERM_SHARE 0.3
/* How much a second derivative counts in a term, beside a first. */
#define CURVATURE_SHARE 0.1

/* A coefficient, a constant term or a start. A limit may only mean "none", and an objective's terms may be penalties.
 */
enum { COEFFICIENT, CONSTANT, START, LIMIT, SLOPE, CURVATURE };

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

/* A start that a bound has moved says nothing, nor does one that only stands for "not zero". */
static double start_of(const scp_model *model, const scp_point *point, int j) {
    const double size = fabs(point->rows[j]);
    return point->rows[j] == model->input->x0[j] && size > 1 / SCP_INFINITE_BOUND ? size : 0;
}

static void collect_data(scp_fit *fit, const scp_model *model, const scp_point *point) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m;
    const double *lower = model->layout.lower, *upper = model->layout.upper, *x = point->rows;
    const double steepest = scp_largest(n, model->gradient);
    double *constant = fit->scratch[0], *terms = fit->scratch[1], *largest = fit->scratch[2];
    scp_hessian_diagonal(problem, model->user_hessian, fit->curvature);
    scp_copy(m, point->rows + n, constant);
    scp_fill(m, 0, terms);
    scp_fill(m, 0, largest);
    for (int e = 0; e < problem->jacobian_start[n]; e++)
        largest[problem->jacobian_row[e]] = scp_max(largest[problem->jacobian_row[e]], fabs(model->user_jacobian[e]));
    fit->count = 0;
    for (int j = 0; j < n; j++) {
        const double start = start_of(model, point, j);
        fit->column_log[j] = start > 0 ? log2(start) : 0;
        add_datum(fit, start > 0 ? 1 / start : fit->curvature[j] / model->gradient[j], j, m + 1,
                  start > 0 ? START : LIMIT);
        add_datum(fit, 1 / lower[j], j, m + 1, LIMIT);
        add_datum(fit, 1 / upper[j], j, m + 1, LIMIT);
        if (fabs(model->gradient[j]) > NOISE * steepest) add_datum(fit, model->gradient[j], j, m, SLOPE);
        add_datum(fit, fit->curvature[j], j, m, CURVATURE);
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const double coefficient = model->user_jacobian[e];
            if (fabs(coefficient) > NOISE * largest[i]) add_datum(fit, coefficient, j, i, COEFFICIENT);
            constant[i] -= coefficient * x[j];
            terms[i] += fabs(coefficient * x[j]);
        }
    }
    for (int i = 0; i < m; i++) {
        const int is_cone = problem->row_cone[i], is_equality = lower[n + i] == upper[n + i];
        const double rooms[] = {constant[i] - (is_cone ? 0 : lower[n + i]),
                                is_equality ? 0 : upper[n + i] - constant[i]};
        for (const double *room = rooms; room < rooms + 2; room++)
            if (fabs(*room) > NOISE * terms[i] && fabs(*room) < SCP_INFINITE_BOUND)
                add_datum(fit, *room, n, i, *room > 0 && !is_cone && !is_equality ? LIMIT : CONSTANT);
    }
}

static inline double power_of_datum(const scp_fit *fit, int k) { return fit->kind[k] == CURVATURE ? 2 : 1; }

static inline double misfit_of(const scp_fit *fit, int k) {
    return fit->log[k] + power_of_datum(fit, k) * fit->column_log[fit->column[k]] - fit->row_log[fit->row[k]];
}

/* Anything can be small by accident, but a large coefficient, constant or start is real. */
static inline double weight_of(int kind, double misfit) {
    const double trust = SPREAD / scp_max(SPREAD, fabs(misfit));
    if (kind == COEFFICIENT) return misfit < 0 ? trust : 1;
    if (kind == LIMIT) return 0.5 * (trust * trust) * (trust * trust);
    if (kind >= SLOPE) return 0.5 * trust;
    return (kind == START) != (misfit < 0) ? 0.3 * trust : 1;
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

/* The fit makes an input as large as one stage's change needs, which its bounds or its cone may be far from allowing.
 */
static void set_variable_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    const int n = problem->n;
    const double *lower = model->layout.lower, *upper = model->layout.upper;
    double *reach = fit->scratch[0];
    for (int j = 0; j < n; j++) {
        const double fitted = exp2(scp_clamp(fit->column_log[j], -200, 200));
        const double doubt = start_of(model, point, j) > 0 ? DOUBT_BESIDE_START : DOUBT;
        const double box = scp_max(fabs(lower[j]), fabs(upper[j]));
        units[j] = scp_clamp(scp_max(1, fabs(model->input->x0[j])), fitted / doubt, fitted);
        if (box > 0) units[j] = scp_min(units[j], box);
    }
    scp_largest_terms(problem, model->user_jacobian, point->rows + n, units, reach);
    for (int j = 0; j < n; j++) {
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const double both = reach[problem->row_left[i]] * reach[problem->row_right[i]];
            if (problem->row_cone[i] && both > 0)
                units[j] = scp_min(units[j], sqrt(both) / fabs(model->user_jacobian[e]));
        }
        units[j] = exp2(floor(log2(scp_max(units[j], fabs(point->rows[j]) / 8)) + ROUNDING_SHIFT));
    }
}

/* Makes the largest term of each row one, or of each row of a matrix. A curved row may be flat at the start, so a tenth
 * of its violation counts as a term too. */
static void set_row_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m, *left = problem->row_left, *right = problem->row_right;
    double *size = fit->scratch[0], *largest = fit->scratch[1];
    for (int i = 0; i < m; i++) {
        const double value = point->rows[n + i];
        size[i] = 0.1 * (value - (problem->row_cone[i]
                                      ? 0
                                      : scp_clamp(value, model->layout.lower[n + i], model->layout.upper[n + i])));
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
static void set_objective_units(const scp_fit *fit, const scp_model *model, double *units) {
    const int n = model->problem->n;
    double least = INFINITY, largest = 0, sum = 0;
    for (int j = 0; j < n; j++) {
        const double term =
            (fabs(model->gradient[j]) + CURVATURE_SHARE * fabs(fit->curvature[j]) * units[j]) * units[j];
        if (term > 0) least = scp_min(least, term);
        largest = scp_max(largest, term);
        sum += term;
    }
    units[n + model->problem->m] =
        sum > 0 ? scp_min(LARGEST_TERM_SHARE * largest, sum / scp_max(1, model->cones->degree)) : 1;
    units[n + model->problem->m + 1] = least;
}

SCP_API void scp_fit_units(scp_fit *fit, const scp_model *model, const scp_point *point, double *units) {
    const scp_problem *problem = model->problem;
    collect_data(fit, model, point);
    fit->column_log[problem->n] = 0;
    scp_fill(problem->m + 2, 0, fit->row_log);
    scp_fill(problem->m + 2, 0, fit->half_log);
    fit_rows(fit, problem);
    fit_rows(fit, problem);
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        fit_columns(fit, problem);
        fit_common_factor(fit, problem);
        fit_rows(fit, problem);
    }
    set_variable_units(fit, model, point, units);
    set_row_units(fit, model, point, units);
    set_objective_units(fit, model, units);
}
