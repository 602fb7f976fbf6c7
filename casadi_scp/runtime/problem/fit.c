/* analysis/units.py is the same fit in NumPy, and docs/methods.md explains it.
 *
 * Only the start depends on the origin, and it counts only as far as the other data agree with it. */
#include "fit.h"

/* A datum that is this many powers of two off the fit may be an accident, and loses weight beyond. */
#define SPREAD 4.0
/* Each sweep carries information one stage further. Many would let a long chain drift off exponentially. */
#define SWEEPS 12
/* A coefficient or a residual below this share of the others in its row is rounding, such as cos(pi / 2). */
#define NOISE 1e-13
/* Data are weighed this many at a time, in vector lanes. */
enum { DATA_BATCH = 64 };

SCP_API void scp_take_fit(const scp_problem *problem, scp_fit *fit, scp_memory *memory) {
    const size_t n = problem->n, m = problem->m;
    for (int kind = 0; kind < SCP_DATA_KINDS; kind++) {
        const int is_of_rows = kind == SCP_RESIDUAL || kind == SCP_ROOM;
        const size_t most = kind == SCP_COEFFICIENT ? (size_t)problem->jacobian_start[n] : is_of_rows ? 2 * m : n;
        fit->data[kind].log = scp_take_reals(memory, most);
        fit->data[kind].column = scp_take_integers(memory, most);
        fit->data[kind].row = scp_take_integers(memory, most);
    }
    SCP_TAKE(memory, n + 1, &fit->column_log, &fit->curvature);
    SCP_TAKE(memory, m + 2, &fit->row_log, &fit->half_log);
    SCP_TAKE(memory, 2 * (n > m ? n : m) + 4, &fit->scratch[0], &fit->scratch[1]);
}

static inline void add_datum(scp_fit *fit, scp_data_kind kind, double value, int column, int row) {
    scp_data *data = fit->data + kind;
    if (value == 0 || !isfinite(value)) return;
    data->log[data->count] = fabs(value) == 1 ? 0 : log2(fabs(value));
    data->column[data->count] = column;
    data->row[data->count++] = row;
}

static void collect_data(scp_fit *fit, const scp_model *model, const scp_point *point) {
    const scp_problem *problem = model->problem;
    const int n = problem->n, m = problem->m;
    const double *lower = model->layout.lower, *upper = model->layout.upper, *x = point->rows;
    const double steepest = scp_largest(n, model->gradient);
    double *ones = fit->scratch[0], *terms = fit->scratch[1], *largest = terms + m;
    scp_fill(m, 0, terms);
    scp_fill(n, 1, ones);
    scp_largest_terms(problem, model->user_jacobian, terms, ones, largest);
    for (int kind = 0; kind < SCP_DATA_KINDS; kind++) fit->data[kind].count = 0;
    for (int j = 0; j < n; j++) {
        add_datum(fit, SCP_USER_UNIT, 1, j, m + 1);
        if (x[j] == model->input->x0[j]) add_datum(fit, SCP_START, 1 / x[j], j, m + 1);
        add_datum(fit, SCP_WIDTH, 1 / (upper[j] - lower[j]), j, m + 1);
        if (fabs(model->gradient[j]) > NOISE * steepest) add_datum(fit, SCP_SLOPE, model->gradient[j], j, m);
        add_datum(fit, SCP_CURVATURE, fit->curvature[j], j, m);
        for (int e = problem->jacobian_start[j]; e < problem->jacobian_start[j + 1]; e++) {
            const int i = problem->jacobian_row[e];
            const double coefficient = model->user_jacobian[e];
            if (fabs(coefficient) > NOISE * largest[i]) add_datum(fit, SCP_COEFFICIENT, coefficient, j, i);
            terms[i] += fabs(coefficient * x[j]);
        }
    }
    for (int i = 0; i < m; i++) {
        const int is_cone = problem->row_cone[i], is_equality = lower[n + i] == upper[n + i];
        const double rooms[] = {x[n + i] - (is_cone ? 0 : lower[n + i]), is_equality ? 0 : upper[n + i] - x[n + i]};
        for (const double *room = rooms; room < rooms + 2 && !model->layout.is_settled[i]; room++)
            if (fabs(*room) > NOISE * terms[i] && fabs(*room) < SCP_INFINITE_BOUND)
                add_datum(fit, *room > 0 && !is_cone && !is_equality ? SCP_ROOM : SCP_RESIDUAL, *room, n, i);
    }
}

/* A positive misfit asks for a smaller unit of the variable, or a larger one of the row. Anything can be small by
 * accident, but a large coefficient or residual is real. A limit may only mean "none", a start may be noise or lie in
 * another origin, and an objective's terms may be penalties. */
SCP_INLINE double weight_of(scp_data_kind kind, double misfit) {
    const double trust = SPREAD / scp_max(SPREAD, fabs(misfit)), square = trust * trust;
    switch (kind) {
    case SCP_COEFFICIENT:
        return misfit < 0 ? trust : 1;
    case SCP_RESIDUAL:
        return misfit < 0 ? 0.3 * square : 1;
    case SCP_USER_UNIT:
        return 0.01 * trust;
    case SCP_START:
        return (misfit < 0 ? 1 : 0.3) * square * square;
    case SCP_ROOM:
    case SCP_WIDTH:
        return 0.5 * square * square;
    default:
        return 0.5 * trust;
    }
}

/* An unknown's sums are a pair of numbers. Its least-squares change is their ratio. */
enum { PULL, WEIGHT, PAIR };

SCP_INLINE double change_of(const double *sums, ptrdiff_t unknown) {
    const double *own = sums + PAIR * unknown;
    return own[PULL] / (own[WEIGHT] > 0 ? own[WEIGHT] : 1);
}

SCP_INLINE void add_pair(const double *pair, double *sums, ptrdiff_t unknown) {
    const double pull = pair[PULL], weight = pair[WEIGHT];
    sums[PAIR * unknown + PULL] += pull;
    sums[PAIR * unknown + WEIGHT] += weight;
}

/* What a pass changes: each row's logarithm, each column's, or a single unknown that all its data share. */
typedef enum { EACH_ROW, EACH_COLUMN, SHARED } fit_pass;

/* Adds the data of one kind to `sums`. A unit change of their unknown lowers their misfits by `slope`. */
SCP_INLINE void add_pulls(const scp_fit *fit, scp_data_kind kind, fit_pass pass, double slope, double *sums) {
    const scp_data data = fit->data[kind];
    const double power = kind == SCP_CURVATURE ? 2 : 1;
    double shared[PAIR] = {0, 0};
    for (int first = 0; first < data.count; first += DATA_BATCH) {
        const int count = data.count - first < DATA_BATCH ? data.count - first : DATA_BATCH;
        const int *column = data.column + first, *row = data.row + first;
        double pairs[DATA_BATCH][PAIR];
        for (int k = 0; k < count; k++) {
            const double misfit = data.log[first + k] + power * fit->column_log[column[k]] - fit->row_log[row[k]];
            const double trust = weight_of(kind, misfit);
            pairs[k][PULL] = trust * slope * misfit;
            pairs[k][WEIGHT] = trust * slope * slope;
        }
        for (int k = 0; k < count; k++) {
            if (pass == SHARED) add_pair(pairs[k], shared, 0);
            else add_pair(pairs[k], sums, pass == EACH_ROW ? row[k] : column[k]);
        }
    }
    if (pass == SHARED) add_pair(shared, sums, 0);
}

SCP_HOT static void fit_rows(scp_fit *fit, const scp_problem *problem) {
    const int m = problem->m, *left = problem->row_left, *right = problem->row_right;
    double *rows = fit->scratch[0], *halves = fit->scratch[1], objective[PAIR] = {0, 0};
    scp_fill(PAIR * m, 0, rows);
    scp_fill(PAIR * m, 0, halves);
    add_pulls(fit, SCP_COEFFICIENT, EACH_ROW, 1, rows);
    add_pulls(fit, SCP_RESIDUAL, EACH_ROW, 1, rows);
    add_pulls(fit, SCP_ROOM, EACH_ROW, 1, rows);
    add_pulls(fit, SCP_SLOPE, SHARED, 1, objective);
    add_pulls(fit, SCP_CURVATURE, SHARED, 1, objective);
    for (int i = 0; i < m; i++) {
        add_pair(rows + PAIR * i, halves, left[i]);
        add_pair(rows + PAIR * i, halves, right[i]);
    }
    SCP_INDEPENDENT
    for (int i = 0; i < m; i++) fit->half_log[i] += change_of(halves, i) / 2;
    SCP_INDEPENDENT
    for (int i = 0; i < m; i++) fit->row_log[i] = fit->half_log[left[i]] + fit->half_log[right[i]];
    fit->row_log[m] += change_of(objective, 0);
}

SCP_HOT static void fit_columns(scp_fit *fit, const scp_problem *problem) {
    double *columns = fit->scratch[0];
    scp_fill(PAIR * problem->n, 0, columns);
    add_pulls(fit, SCP_COEFFICIENT, EACH_COLUMN, -1, columns);
    add_pulls(fit, SCP_USER_UNIT, EACH_COLUMN, -1, columns);
    add_pulls(fit, SCP_START, EACH_COLUMN, -1, columns);
    add_pulls(fit, SCP_WIDTH, EACH_COLUMN, -1, columns);
    add_pulls(fit, SCP_SLOPE, EACH_COLUMN, -1, columns);
    add_pulls(fit, SCP_CURVATURE, EACH_COLUMN, -2, columns);
    SCP_INDEPENDENT
    for (int j = 0; j < problem->n; j++) fit->column_log[j] += change_of(columns, j);
}

/* Coefficients leave one factor common to all units open, which sweeps would find only slowly. */
SCP_HOT static void fit_common_factor(scp_fit *fit, const scp_problem *problem) {
    double factor[PAIR] = {0, 0}, change;
    add_pulls(fit, SCP_RESIDUAL, SHARED, 1, factor);
    add_pulls(fit, SCP_ROOM, SHARED, 1, factor);
    add_pulls(fit, SCP_USER_UNIT, SHARED, -1, factor);
    add_pulls(fit, SCP_START, SHARED, -1, factor);
    add_pulls(fit, SCP_WIDTH, SHARED, -1, factor);
    change = change_of(factor, 0);
    for (int j = 0; j < problem->n; j++) fit->column_log[j] += change;
    for (int i = 0; i <= problem->m; i++) fit->row_log[i] += change;
    for (int i = 0; i <= problem->m; i++) fit->half_log[i] += change / 2;
}

SCP_API void scp_fit_logarithms(scp_fit *fit, const scp_model *model, const scp_point *point) {
    const scp_problem *problem = model->problem;
    collect_data(fit, model, point);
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
