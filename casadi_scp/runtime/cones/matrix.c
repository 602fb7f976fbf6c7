/* Positive semidefinite matrices over the reals, the complex numbers and the quaternions.
 *
 * A matrix with d parts is embedded in a real one d times its order, where every eigenvalue appears d times.
 * After `scale`, W(U) = M U M with M = F F', where F' Z F = R' Sigma R is diagonal and R is the inverse of F'.
 * After `linearize`, W(U) = F (Omega * (F' U F)) F' with F orthogonal, and R = F'. */
#include "cone.h"

#define ROOT_TWO 1.4142135623730951
/* The longest step may come out too short by this share. */
#define STEP_ACCURACY 1e-5
enum { LANCZOS_ORDER = 48, LANCZOS_STEPS = 40 };

/* Unit p times unit b is this sign times unit p ^ b. */
static const signed char UNIT_SIGN[4][4] = {{1, 1, 1, 1}, {1, -1, 1, -1}, {1, -1, -1, 1}, {1, 1, -1, -1}};

typedef struct {
    int n;
    const scp_blas *blas;
    double *is_scaled, *point, *F, *R, *M, *Omega; /* state; Omega takes M's place */
    double *A, *B, *C, *values;                    /* scratch */
} matrix_view;

static matrix_view view_of(const scp_block *block) {
    matrix_view view;
    const size_t n = (size_t)block->order * block->parts, square = n * n;
    view.n = (int)n;
    view.blas = block->eigen->blas;
    view.is_scaled = block->state;
    view.point = view.is_scaled + 1;
    view.F = view.point + n;
    view.R = view.F + square;
    view.M = view.Omega = view.R + square;
    view.A = block->scratch;
    view.B = view.A + square;
    view.C = view.B + square;
    view.values = view.C + square;
    return view;
}

static scp_cone_size matrix_size(const scp_block *block) {
    const size_t n = (size_t)block->order * block->parts;
    scp_cone_size size = {1 + n + 3 * n * n, 3 * n * n + n, (int)n, block->order};
    return size;
}

/* Coordinates are the lower triangle by rows, times ROOT_TWO off the diagonal. */
static void unpack_real(size_t n, const double *u, double *matrix) {
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < i; j++) matrix[j * n + i] = matrix[i * n + j] = 1 / ROOT_TWO * *u++;
        matrix[i * n + i] = *u++;
    }
}

static void pack_real(size_t n, const double *matrix, double *u) {
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < i; j++) *u++ = 1 / ROOT_TWO * (matrix[j * n + i] + matrix[i * n + j]);
        *u++ = matrix[i * n + i];
    }
}

/* The real part comes first. Each imaginary part follows as a skew matrix, without its diagonal. In the embedding,
 * block column `unit` has part p in block row p ^ unit. */
static void unpack_matrix(const scp_block *block, const double *u, double *matrix) {
    const size_t order = block->order, n = order * block->parts;
    if (block->parts == 1) {
        unpack_real(n, u, matrix);
        return;
    }
    for (int part = 0; part < block->parts; part++) {
        const double *entry = u;
        for (int unit = 0; unit < block->parts; unit++) {
            double *corner = matrix + unit * order * n + (part ^ unit) * order;
            const double lower = UNIT_SIGN[part][unit] / ROOT_TWO, upper = part ? -lower : lower;
            entry = u;
            for (size_t i = 0; i < order; i++) {
                for (size_t j = 0; j < i; j++, entry++) {
                    corner[j * n + i] = lower * *entry;
                    corner[i * n + j] = upper * *entry;
                }
                corner[i * n + i] = part ? 0 : *entry++;
            }
        }
        u = entry;
    }
}

/* The adjoint of unpacking. Averaging over every copy of an entry keeps a definite matrix definite. */
static void pack_matrix(const scp_block *block, const double *matrix, double *u) {
    const size_t order = block->order, n = order * block->parts;
    const double share = 1.0 / block->parts;
    if (block->parts == 1) {
        pack_real(n, matrix, u);
        return;
    }
    scp_fill(block->dim, 0, u);
    for (int part = 0; part < block->parts; part++) {
        double *entry = u;
        for (int unit = 0; unit < block->parts; unit++) {
            const double *corner = matrix + unit * order * n + (part ^ unit) * order;
            const double lower = UNIT_SIGN[part][unit] * share / ROOT_TWO, upper = part ? -lower : lower;
            entry = u;
            for (size_t i = 0; i < order; i++) {
                for (size_t j = 0; j < i; j++) *entry++ += lower * corner[j * n + i] + upper * corner[i * n + j];
                if (!part) *entry++ += share * corner[i * n + i];
            }
        }
        u = entry;
    }
}

static void square_product(const matrix_view *view, const double *a, scp_operand b, double *out) {
    const scp_shape shape = {view->n, view->n, view->n};
    scp_multiply(view->blas, shape, a, b, out);
}

static void transpose(size_t n, double *matrix) {
    for (size_t j = 1; j < n; j++)
        for (size_t i = 0; i < j; i++) {
            const double held = matrix[j * n + i];
            matrix[j * n + i] = matrix[i * n + j];
            matrix[i * n + j] = held;
        }
}

/* out = coordinates of a b, with C as scratch */
static void pack_product(const scp_block *block, const matrix_view *view, const double *a, scp_operand b, double *out) {
    square_product(view, a, b, view->C);
    pack_matrix(block, view->C, out);
}

/* matrix = basis' matrix basis, for a symmetric one, with C as scratch */
static void into_basis(const matrix_view *view, const double *basis, double *matrix) {
    square_product(view, matrix, scp_plain(basis, view->n), view->C);
    transpose(view->n, view->C);
    square_product(view, view->C, scp_plain(basis, view->n), matrix);
}

/* out = coordinates of basis A basis', with B and C as scratch */
static void out_of_basis(const scp_block *block, const matrix_view *view, const double *basis, double *out) {
    square_product(view, basis, scp_plain(view->A, view->n), view->B);
    pack_product(block, view, view->B, scp_transposed(basis, view->n), out);
}

static void scale_columns(int n, const double *matrix, const double *factors, double *out) {
    for (size_t j = 0; j < (size_t)n; j++)
        for (size_t i = 0; i < (size_t)n; i++) out[j * n + i] = matrix[j * n + i] * factors[j];
}

static double least_of(int n, const double *values) {
    double least = values[0];
    for (int i = 1; i < n; i++) least = scp_min(least, values[i]);
    return least;
}

static void matrix_shift(const scp_block *block, double amount, double *u) {
    for (size_t i = 0; i < (size_t)block->order; i++) u[i * (i + 3) / 2] += amount;
}

static void matrix_product(const scp_block *block, const double *u, const double *v, double *out) {
    const matrix_view view = view_of(block);
    unpack_matrix(block, u, view.A);
    unpack_matrix(block, v, view.B);
    pack_product(block, &view, view.A, scp_plain(view.B, view.n), out);
}

static double matrix_least_eigenvalue(const scp_block *block, const double *u) {
    const matrix_view view = view_of(block);
    unpack_matrix(block, u, view.A);
    scp_eigen(block->eigen, view.n, view.A, view.values, 0);
    return least_of(view.n, view.values);
}

/* Leaves the Cholesky factor in the lower triangle of A. */
static int is_inside(const scp_block *block, const matrix_view *view, const double *u) {
    unpack_matrix(block, u, view->A);
    return scp_cholesky(view->blas, view->n, view->A);
}

static double matrix_log_det(const scp_block *block, const double *u) {
    const matrix_view view = view_of(block);
    scp_log_sum logs = {0, 1};
    if (!is_inside(block, &view, u)) return NAN;
    for (size_t i = 0; i < (size_t)view.n; i++) scp_log_add(&logs, view.A[i * view.n + i]);
    return 2 * scp_log_total(logs) / block->parts;
}

static double matrix_project(const scp_block *block, const double *u, double smoothing, double *out) {
    const matrix_view view = view_of(block);
    scp_log_sum logs = {0, 1};
    if (smoothing == 0) {
        /* The certificate asks for the part of G outside the cone, which is mostly none. */
        for (int i = 0; i < block->dim; i++) out[i] = -u[i];
        if (is_inside(block, &view, out)) {
            scp_fill(block->dim, 0, out);
            return 0;
        }
    }
    unpack_matrix(block, u, view.A);
    scp_eigen(block->eigen, view.n, view.A, view.values, 1);
    for (int i = 0; i < view.n; i++) {
        view.values[i] = scp_smooth_plus(view.values[i], smoothing);
        if (smoothing > 0) scp_log_add(&logs, smoothing / view.values[i]);
    }
    scale_columns(view.n, view.A, view.values, view.B);
    pack_product(block, &view, view.B, scp_transposed(view.A, view.n), out);
    return scp_log_total(logs) / block->parts;
}

/* With Z = L L' and L' Sigma L = Q point^2 Q': R = L Q point^(-1/2) and F = inverse(L') Q point^(1/2). */
static int matrix_scale(const scp_block *block, const double *z, const double *sigma, double *center) {
    const matrix_view view = view_of(block);
    const int n = view.n;
    if (!is_inside(block, &view, z)) return 0;
    for (int j = 1; j < n; j++) scp_fill(j, 0, view.A + (size_t)j * n);
    unpack_matrix(block, sigma, view.F);
    into_basis(&view, view.A, view.F);
    scp_eigen(block->eigen, n, view.F, view.point, 1);
    if (!(least_of(n, view.point) > 0)) return 0;
    square_product(&view, view.A, scp_plain(view.F, n), view.R);
    scp_solve_transposed(view.blas, n, view.A, view.F);
    pack_product(block, &view, view.F, scp_transposed(view.F, n), center);
    for (int i = 0; i < n; i++) view.point[i] = sqrt(view.point[i]);
    for (int i = 0; i < n; i++) view.values[i] = sqrt(view.point[i]);
    scale_columns(n, view.F, view.values, view.F);
    for (int i = 0; i < n; i++) view.values[i] = 1 / view.values[i];
    scale_columns(n, view.R, view.values, view.R);
    square_product(&view, view.F, scp_transposed(view.F, n), view.M);
    if (block->parts > 1) { /* rounding makes the copies differ */
        pack_matrix(block, view.M, view.A);
        unpack_matrix(block, view.A, view.M);
    }
    *view.is_scaled = 1;
    return 1;
}

static void matrix_linearize(const scp_block *block, const double *u, double smoothing, double rho) {
    const matrix_view view = view_of(block);
    const size_t n = view.n;
    unpack_matrix(block, u, view.F);
    scp_eigen(block->eigen, view.n, view.F, view.point, 1);
    for (size_t j = 0; j < n; j++)
        for (size_t i = 0; i <= j; i++)
            view.Omega[j * n + i] = view.Omega[i * n + j] =
                rho * scp_smooth_slope(view.point[i], view.point[j], smoothing);
    for (size_t j = 0; j < n; j++)
        for (size_t i = 0; i < n; i++) view.R[j * n + i] = view.F[i * n + j];
    *view.is_scaled = 0;
}

static void matrix_weigh(const scp_block *block, const double *u, int inverse, double *out) {
    const matrix_view view = view_of(block);
    const int scaled = *view.is_scaled != 0;
    const double *basis = scaled ? view.R : view.F;
    unpack_matrix(block, u, view.A);
    if (scaled && !inverse) {
        square_product(&view, view.M, scp_plain(view.A, view.n), view.B);
        pack_product(block, &view, view.B, scp_plain(view.M, view.n), out);
        return;
    }
    into_basis(&view, basis, view.A);
    if (!scaled)
        for (int i = 0; i < view.n * view.n; i++) view.A[i] *= inverse ? 1 / view.Omega[i] : view.Omega[i];
    out_of_basis(block, &view, basis, out);
}

/* An estimate, usually from below, of the least eigenvalue of basis' A basis. Only values under `ceiling` matter. */
SCP_HOT static double lanczos_least(const matrix_view *view, const double *basis, double ceiling) {
    const int n = view->n;
    double diagonal[LANCZOS_STEPS], beside[LANCZOS_STEPS], estimate = ceiling;
    double *previous = view->C, *current = previous + n, *next = current + n, *spare = next + n;
    for (int i = 0; i < n; i++) next[i] = cos(1.0 + 2.4 * i * i);
    scp_fill(n, 0, current);
    for (int steps = 0; steps < LANCZOS_STEPS;) {
        const double length = scp_norm(n, next);
        scp_copy(n, current, previous);
        for (int i = 0; i < n; i++) current[i] = next[i] / length;
        scp_apply_matrix(n, basis, 0, current, next);
        scp_apply_matrix(n, view->A, 0, next, spare);
        scp_apply_matrix(n, basis, 1, spare, next);
        diagonal[steps] = scp_dot(n, current, next);
        for (int i = 0; i < n; i++) next[i] -= diagonal[steps] * current[i] + length * previous[i];
        beside[steps++] = scp_norm(n, next);
        if (steps % 5 == 0 || !(beside[steps - 1] > 1e-8)) {
            double values[LANCZOS_STEPS], off[LANCZOS_STEPS], last_row[LANCZOS_STEPS] = {0}, uncertainty;
            int least = 0;
            scp_copy(steps, diagonal, values);
            scp_copy(steps, beside, off);
            last_row[steps - 1] = 1;
            scp_tridiagonal_eigen(steps, values, off, last_row, 1);
            for (int i = 1; i < steps; i++) least = values[i] < values[least] ? i : least;
            uncertainty = fabs(beside[steps - 1] * last_row[least]);
            estimate = values[least] - uncertainty;
            if (!(uncertainty > 3e-3 * scp_max(fabs(values[least]), -ceiling))) break;
        }
    }
    return estimate;
}

static int step_is_inside(const scp_block *block, const matrix_view *view, const double *u, double step,
                          const double *du) {
    scp_combine(block->dim, u, step, du, view->C);
    return is_inside(block, view, view->C);
}

static double matrix_longest_step(const scp_block *block, const double *u, const double *du, int is_dual,
                                  double limit) {
    const matrix_view view = view_of(block);
    const int n = view.n;
    if (n < LANCZOS_ORDER && step_is_inside(block, &view, u, limit, du)) return limit;
    for (int i = 0; i < n; i++) view.values[i] = 1 / sqrt(view.point[i]);
    scale_columns(n, is_dual ? view.R : view.F, view.values, view.B); /* now B' U B = I */
    unpack_matrix(block, du, view.A);
    if (n >= LANCZOS_ORDER) {
        const double step = 1 / scp_max(1 / limit, -lanczos_least(&view, view.B, -1 / limit));
        if (step_is_inside(block, &view, u, 0.999 * step, du)) return step == limit ? limit : 0.999 * step;
        unpack_matrix(block, du, view.A);
    }
    into_basis(&view, view.B, view.A);
    return 1 / scp_max(1 / limit, -scp_bound_least_eigenvalue(block->eigen, n, view.A, view.values, STEP_ACCURACY));
}

static void matrix_second_order_term(const scp_block *block, const double *dz, const double *dsigma, double *out) {
    const matrix_view view = view_of(block);
    const size_t n = view.n;
    unpack_matrix(block, dz, view.A);
    into_basis(&view, view.F, view.A);
    unpack_matrix(block, dsigma, view.B);
    into_basis(&view, view.R, view.B);
    square_product(&view, view.A, scp_plain(view.B, view.n), view.C);
    for (size_t j = 0; j < n; j++)
        for (size_t i = 0; i <= j; i++)
            view.A[j * n + i] = view.A[i * n + j] =
                (view.C[j * n + i] + view.C[i * n + j]) / (view.point[i] + view.point[j]);
    out_of_basis(block, &view, view.F, out);
}

/* The part that an entry belongs to, from its row in the embedding. */
static inline int part_of(int row, int order) { return (row >= order) + (row >= 2 * order) + (row >= 3 * order); }

/* Writes T (column j) T' as A B' + B A' with few columns in A and B, and returns how many. Each entry joins
 * the busier of its two rows, so that a cross, as in a Lyapunov equation, takes a single column. */
SCP_HOT static int factor_column(const scp_block *block, const matrix_view *view, const double *T,
                                 const scp_columns *columns, int j) {
    const int n = view->n, order = block->order, first = columns->start[j], end = columns->start[j + 1];
    int *slot = block->marks, *load = slot + n, rank = 0;
    for (int e = first; e < end; e++) {
        const int row = columns->row[e] - order * part_of(columns->row[e], order), column = columns->column[e];
        load[row] = load[column] = 0;
        for (int unit = 0; unit < n; unit += order) slot[unit + row] = slot[unit + column] = -1;
    }
    for (int e = first; e < end; e++) {
        load[columns->row[e] - order * part_of(columns->row[e], order)]++;
        load[columns->column[e]]++;
    }
    for (int e = first; e < end; e++) {
        const int part = part_of(columns->row[e], order), row = columns->row[e] - order * part,
                  column = columns->column[e];
        const double value = columns->value[e] * (row == column ? 0.5 : ROOT_TWO / 2);
        for (int unit = 0; unit < block->parts; unit++) {
            const int down = (part ^ unit) * order + row, across = unit * order + column;
            const int hub = load[row] >= load[column] ? down : across, spoke = down + across - hub;
            double *sum;
            if (slot[hub] < 0) {
                slot[hub] = rank++;
                scp_copy(n, T + (size_t)hub * n, view->A + (size_t)slot[hub] * n);
                scp_fill(n, 0, view->B + (size_t)slot[hub] * n);
            }
            sum = view->B + (size_t)slot[hub] * n;
            scp_inner_combine(n, sum, UNIT_SIGN[part][unit] * value, T + (size_t)spoke * n, sum);
        }
    }
    return rank;
}

/* After `linearize`: leaves (Omega * (R (column j) R')) R in A, whose products with the columns of R are the entries of
 * W (column j). */
static void half_weigh_column(const scp_block *block, const matrix_view *view, const scp_columns *columns, int j) {
    const size_t n = view->n;
    const scp_shape shape = {view->n, view->n, factor_column(block, view, view->R, columns, j)};
    scp_multiply(view->blas, shape, view->A, scp_transposed(view->B, view->n), view->C);
    for (size_t k = 0; k < n; k++)
        for (size_t i = 0; i <= k; i++)
            view->B[k * n + i] = view->B[i * n + k] =
                view->Omega[k * n + i] * (view->C[k * n + i] + view->C[i * n + k]);
    square_product(view, view->B, scp_plain(view->R, view->n), view->A);
}

/* How the scratch holds the matrix W (column j). */
typedef enum {
    AS_FACTORS,    /* A B' + B A', with `rank` columns in A and B */
    AS_HALF,       /* C + C' */
    AS_HALF_BASIS, /* R' A */
    AS_WHOLE       /* C */
} image_form;

/* Entry e of the columns, times the same coordinate of W (column j). */
SCP_INLINE double pair_entry(const matrix_view *view, image_form form, int rank, const scp_columns *columns, int e) {
    const size_t n = view->n, row = columns->row[e], column = columns->column[e];
    const double coordinate_weight[] = {ROOT_TWO, 1}, *A = view->A, *B = view->B;
    double entry;
    if (form == AS_FACTORS) {
        entry = A[row] * B[column] + B[row] * A[column];
        for (size_t k = 1; k < (size_t)rank; k++)
            entry += A[k * n + row] * B[k * n + column] + B[k * n + row] * A[k * n + column];
    } else if (form == AS_HALF_BASIS) {
        entry = scp_inner_dot(view->n, view->R + row * n, A + column * n);
    } else {
        entry = view->C[column * n + row] + (form == AS_HALF ? view->C[row * n + column] : 0);
    }
    return entry * columns->value[e] * coordinate_weight[row == column];
}

/* out[i] = column i . W column j, for i >= j. Where the variables are the matrix's own entries, each column has one. */
SCP_INLINE void pair_with_image(const matrix_view *view, image_form form, int rank, const scp_columns *columns, int j,
                                double *out) {
    const int *start = columns->start, count = columns->count, first = start[j];
    if (start[count] - first == count - j) {
        for (int i = j; i < count; i++) out[i] = pair_entry(view, form, rank, columns, first + i - j);
        return;
    }
    for (int i = j, e = first; i < count; i++) {
        double total = 0;
        do total += pair_entry(view, form, rank, columns, e);
        while (++e < start[i + 1]);
        out[i] = total;
    }
}

/* The Schur complement from the sparse constraint matrices. Only the entries that later columns read are computed,
 * unless a matrix product for all of them is cheaper. The costs are in units of one such entry at rank one. */
SCP_HOT static void matrix_pair_columns(const scp_block *block, const scp_columns *columns, int j, double *out) {
    const matrix_view view = view_of(block);
    const double wanted = columns->start[columns->count] - columns->start[j], square = (double)view.n * view.n;
    int rank;
    if (*view.is_scaled == 0) {
        half_weigh_column(block, &view, columns, j);
        if (wanted > 0.2 * square) {
            square_product(&view, view.F, scp_plain(view.A, view.n), view.C);
            pair_with_image(&view, AS_WHOLE, 0, columns, j, out);
        } else {
            pair_with_image(&view, AS_HALF_BASIS, 0, columns, j, out);
        }
        return;
    }
    rank = factor_column(block, &view, view.M, columns, j);
    if (rank == 1 && wanted < 2 * square) {
        pair_with_image(&view, AS_FACTORS, 1, columns, j, out);
    } else if (wanted * (rank - 0.5) > square * (0.3 + rank / 12.0)) {
        const scp_shape shape = {view.n, view.n, rank};
        scp_multiply(view.blas, shape, view.A, scp_transposed(view.B, view.n), view.C);
        pair_with_image(&view, AS_HALF, 0, columns, j, out);
    } else {
        pair_with_image(&view, AS_FACTORS, rank, columns, j, out);
    }
}

SCP_API scp_cone scp_matrix(void) {
    scp_cone cone = {matrix_size,
                     matrix_shift,
                     matrix_product,
                     matrix_least_eigenvalue,
                     matrix_log_det,
                     matrix_project,
                     matrix_scale,
                     matrix_linearize,
                     matrix_weigh,
                     matrix_longest_step,
                     matrix_second_order_term,
                     matrix_pair_columns};
    return cone;
}
