#include "ldl.h"

/* routes/native/ordering.py sizes the scratch for this width. */
enum { STRIP = 32, SMALLEST_BLAS_UPDATE = 1500 };

/* A pivot below this share of its terms is rounding, whose sign says nothing about curvature. It gives way to one of
 * the expected sign and that size. Refinement takes the difference out of the solution. */
#define PIVOT_ROUNDING 1e-14

typedef struct {
    int first, width, height;
    const int *rows;
    double *entries;
} ldl_panel;

static inline ldl_panel panel_of(const scp_ldl *ldl, int supernode) {
    const scp_problem *problem = ldl->problem;
    ldl_panel panel;
    panel.first = problem->supernode_start[supernode];
    panel.width = problem->supernode_start[supernode + 1] - panel.first;
    panel.height = problem->pattern_start[supernode + 1] - problem->pattern_start[supernode];
    panel.rows = problem->pattern + problem->pattern_start[supernode];
    panel.entries = ldl->factor + problem->supernode_offset[supernode];
    return panel;
}

/* Subtracts from `out` the first `count` columns of L D L', where L is `height` rows of `depth` factor columns. */
static void subtract_by_product(const scp_ldl *ldl, scp_operand L, const double *pivots, scp_shape shape, double *out,
                                int stride) {
    double *scaled = ldl->scratch;
    for (size_t k = 0; k < (size_t)shape.depth; k++)
        for (int j = 0; j < shape.columns; j++) scaled[k * shape.columns + j] = L.entries[k * L.stride + j] * pivots[k];
    scp_multiply(ldl->blas, shape, L, scp_transposed(scaled, shape.columns), 1, out, stride);
}

static void update_by_strips(const scp_ldl *ldl, const ldl_panel *source, int first, int count,
                             const ldl_panel *target) {
    const int *places = ldl->places + ldl->problem->n_nodes;
    double *update = ldl->scratch + (size_t)STRIP * source->width;
    for (int done = 0; done < count; done += STRIP) {
        const scp_shape shape = {source->height - first - done, count - done < STRIP ? count - done : STRIP,
                                 source->width};
        scp_fill(shape.rows * shape.columns, 0, update);
        subtract_by_product(ldl, scp_plain(source->entries + first + done, source->height), ldl->pivots + source->first,
                            shape, update, shape.rows);
        for (int j = 0; j < shape.columns; j++) {
            double *column = target->entries + (size_t)places[done + j] * target->height;
            for (int i = j; i < shape.rows; i++) column[places[done + i]] += update[(size_t)j * shape.rows + i];
        }
    }
}

/* Applies `source` to `target`, whose columns are the source's rows first .. first + count - 1. */
static inline void update_panel(const scp_ldl *ldl, const ldl_panel *source, int first, int count,
                                const ldl_panel *target) {
    const int height = source->height - first;
    const size_t lead = source->height;
    int *places = ldl->places + ldl->problem->n_nodes;
    for (int i = 0; i < height; i++) places[i] = ldl->places[source->rows[first + i]];
    if (ldl->blas && source->width > 4 && (double)height * count * source->width >= SMALLEST_BLAS_UPDATE) {
        update_by_strips(ldl, source, first, count, target);
        return;
    }
    for (int k = 0; k < source->width; k += 4) {
        const int left = source->width - k;
        const double *a = source->entries + k * lead + first, *pivots = ldl->pivots + source->first + k;
        const double *b = left > 1 ? a + lead : a, *c = left > 2 ? b + lead : a, *d = left > 3 ? c + lead : a;
        for (int j = 0; j < count; j++) {
            double *restrict column = target->entries + (size_t)places[j] * target->height;
            const double sa = a[j] * pivots[0], sb = left > 1 ? b[j] * pivots[1] : 0;
            const double sc = left > 2 ? c[j] * pivots[2] : 0, sd = left > 3 ? d[j] * pivots[3] : 0;
            if (left == 1)
                for (int i = j; i < height; i++) column[places[i]] -= sa * a[i];
            else
                for (int i = j; i < height; i++) column[places[i]] -= (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i]);
        }
    }
}

/* Updates column j from the columns of its strip. */
static inline void update_column(const ldl_panel *panel, const double *pivots, int strip, int j) {
    const size_t lead = panel->height;
    const int height = panel->height - j;
    double *restrict column = panel->entries + j * lead + j;
    int k = strip;
    for (; k + 4 <= j; k += 4) {
        const double *a = panel->entries + k * lead + j, *b = a + lead, *c = b + lead, *d = c + lead;
        const double sa = *a * pivots[k], sb = *b * pivots[k + 1], sc = *c * pivots[k + 2], sd = *d * pivots[k + 3];
        for (int i = 0; i < height; i++) column[i] -= (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i]);
    }
    for (; k < j; k++) {
        const double *a = panel->entries + k * lead + j, sa = *a * pivots[k];
        for (int i = 0; i < height; i++) column[i] -= sa * a[i];
    }
}

/* Returns the number of negative pivots beyond those expected, or a huge number after a zero or a NaN. */
static inline int factor_panel(const scp_ldl *ldl, const ldl_panel *panel) {
    double *pivots = ldl->pivots + panel->first;
    int surplus = 0;
    for (int j = 0; j < panel->width; j++) {
        const size_t diagonal = (size_t)j * panel->height + j;
        const int strip = j - j % STRIP, sign = ldl->problem->node_sign[panel->first + j];
        const double rounding = PIVOT_ROUNDING * ldl->terms[panel->first + j];
        double *column = panel->entries + diagonal, inverse;
        if (j && j == strip) {
            const scp_shape shape = {panel->height - j, panel->width - j < STRIP ? panel->width - j : STRIP, j};
            subtract_by_product(ldl, scp_plain(panel->entries + j, panel->height), pivots, shape, column,
                                panel->height);
        }
        update_column(panel, pivots, strip, j);
        pivots[j] = fabs(column[0]) < rounding ? sign * rounding : column[0];
        inverse = 1 / pivots[j];
        if (!isfinite(inverse) || inverse == 0) return ldl->problem->n_nodes + 1;
        surplus += (pivots[j] < 0) - (sign < 0);
        for (int i = 1; i < panel->height - j; i++) {
            const double entry = column[i];
            column[i] = entry * inverse;
            ldl->terms[panel->rows[j + i]] += fabs(entry * column[i]);
        }
        column[0] = inverse;
    }
    return surplus;
}

SCP_HOT SCP_API int scp_ldl_factor(const scp_ldl *ldl) {
    const scp_problem *problem = ldl->problem;
    int surplus = 0;
    scp_copy(problem->supernode_offset[problem->n_supernodes], ldl->matrix, ldl->factor);
    for (int k = 0; k < problem->n_nodes; k++) ldl->terms[k] = fabs(ldl->matrix[problem->diagonal_position[k]]);
    for (int t = 0; t < problem->n_supernodes; t++) {
        const ldl_panel target = panel_of(ldl, t);
        int change;
        if (problem->update_start[t] < problem->update_start[t + 1])
            for (int i = 0; i < target.height; i++) ldl->places[target.rows[i]] = i;
        for (int u = problem->update_start[t]; u < problem->update_start[t + 1]; u++) {
            const ldl_panel source = panel_of(ldl, problem->update_source[u]);
            update_panel(ldl, &source, problem->update_first[u], problem->update_count[u], &target);
        }
        change = factor_panel(ldl, &target);
        if (change > problem->n_nodes) return 0;
        surplus += change;
    }
    return surplus == 0;
}

/* The panels of a stage-wise system are so short that starting a loop costs more than running it. So each loop of a
 * solve serves up to GROUP columns, and is inlined with their number as a constant. */
enum { GROUP = 4 };
enum { LONG_RUN = 24 }; /* consecutive rows that repay a vectorised loop of their own */

/* Eliminates the `count` columns from j on. */
SCP_INLINE void solve_forward(const ldl_panel *panel, int j, int count, double *vector) {
    const size_t lead = panel->height;
    const double *columns = panel->entries + j * lead;
    double *own = vector + panel->first + j, values[GROUP];
    int i = j + count;
    for (int c = 0; c < count; c++) {
        values[c] = own[c];
        for (int k = 0; k < c; k++) values[c] -= columns[k * lead + j + c] * values[k];
        own[c] = values[c];
    }
    if (count == GROUP && panel->width - i >= LONG_RUN)
        for (double *restrict run = vector + panel->first; i < panel->width; i++)
            for (int c = 0; c < count; c++) run[i] -= columns[c * lead + i] * values[c];
    for (; i < panel->height; i++) {
        double entry = vector[panel->rows[i]];
        for (int c = 0; c < count; c++) entry -= columns[c * lead + i] * values[c];
        vector[panel->rows[i]] = entry;
    }
}

/* Finds the unknowns of the `count` columns from j on. The diagonal holds the inverses of the pivots. */
SCP_INLINE void solve_backward(const ldl_panel *panel, int j, int count, double *vector) {
    const size_t lead = panel->height;
    const double *columns = panel->entries + j * lead;
    double *own = vector + panel->first + j, values[GROUP];
    int end = j + count;
    for (int c = 0; c < count; c++) values[c] = own[c] * columns[c * lead + j + c];
    if (count == GROUP && panel->width - end >= LONG_RUN) {
        for (int c = 0; c < count; c++) values[c] -= scp_dot(panel->width - end, columns + c * lead + end, own + count);
        end = panel->width;
    }
    for (int i = panel->height - 1; i >= end; i--) { /* the unknowns that were found last are needed last */
        const double known = vector[panel->rows[i]];
        for (int c = 0; c < count; c++) values[c] -= columns[c * lead + i] * known;
    }
    for (int c = count - 1; c >= 0; c--) {
        for (int k = count - 1; k > c; k--) values[c] -= columns[c * lead + j + k] * values[k];
        own[c] = values[c];
    }
}

SCP_HOT SCP_API void scp_ldl_solve(const scp_ldl *ldl, double *vector) {
    for (int t = 0; t < ldl->problem->n_supernodes; t++) {
        const ldl_panel panel = panel_of(ldl, t);
        int j = 0;
        for (; j + GROUP <= panel.width; j += GROUP) solve_forward(&panel, j, GROUP, vector);
        if (panel.width - j == 1) solve_forward(&panel, j, 1, vector);
        else if (panel.width - j == 2) solve_forward(&panel, j, 2, vector);
        else if (panel.width - j == 3) solve_forward(&panel, j, 3, vector);
    }
    for (int t = ldl->problem->n_supernodes - 1; t >= 0; t--) {
        const ldl_panel panel = panel_of(ldl, t);
        int j = panel.width - panel.width % GROUP;
        if (panel.width - j == 1) solve_backward(&panel, j, 1, vector);
        else if (panel.width - j == 2) solve_backward(&panel, j, 2, vector);
        else if (panel.width - j == 3) solve_backward(&panel, j, 3, vector);
        while ((j -= GROUP) >= 0) solve_backward(&panel, j, GROUP, vector);
    }
}
