/* Solves L D L' x = b in place: forward through L, and backward through D and L'. */
#include "ldl.h"

/* Solves the triangle of the `count` columns from j on. `own` has the panel's own entries of the vector, and `values`
 * gets a copy of the results. */
SCP_INLINE void forward_corner(const scp_panel *panel, int j, int count, double *own, double *values) {
    const double *corner = panel->entries + j * panel->lead + j;
    SCP_UNROLLED
    for (int c = 0; c < count; c++) {
        values[c] = own[j + c];
        SCP_UNROLLED
        for (int k = 0; k < c; k++) values[c] -= corner[k * panel->lead + c] * values[k];
        if (c) own[j + c] = values[c];
    }
}

/* The same backward. `values` holds the right sides, with the pivots and all later unknowns applied. */
SCP_INLINE void backward_corner(const scp_panel *panel, int j, int count, double *own, double *values) {
    const double *corner = panel->entries + j * panel->lead + j;
    SCP_UNROLLED
    for (int c = count - 1; c >= 0; c--) {
        SCP_UNROLLED
        for (int k = count - 1; k > c; k--) values[c] -= corner[c * panel->lead + k] * values[k];
        own[j + c] = values[c];
    }
}

SCP_INLINE void forward_narrow_batch(const scp_ldl *ldl, scp_batch batch, int width, int height, double *vector) {
    scp_panel panel = scp_panel_at(ldl, batch.first, width, height);
    for (int t = batch.first; t < batch.end; t++, scp_move_panel(&panel, 1)) {
        double values[SCP_QUAD];
        forward_corner(&panel, 0, width, vector + panel.first, values);
        for (int i = width; i < height; i++) {
            double entry = vector[panel.rows[i]];
            SCP_UNROLLED
            for (int c = 0; c < width; c++) entry -= panel.entries[c * panel.lead + i] * values[c];
            vector[panel.rows[i]] = entry;
        }
    }
}

SCP_INLINE void backward_narrow_batch(const scp_ldl *ldl, scp_batch batch, int width, int height, double *vector) {
    scp_panel panel = scp_panel_at(ldl, batch.end, width, height);
    for (int t = batch.end; t > batch.first; t--) {
        double values[SCP_QUAD], *own;
        scp_move_panel(&panel, -1);
        own = vector + panel.first;
        SCP_UNROLLED
        for (int c = 0; c < width; c++) values[c] = own[c] * panel.entries[c * panel.lead + c];
        for (int i = height - 1; i >= width; i--) { /* the unknowns that were found last are needed last */
            const double known = vector[panel.rows[i]];
            SCP_UNROLLED
            for (int c = 0; c < width; c++) values[c] -= panel.entries[c * panel.lead + i] * known;
        }
        backward_corner(&panel, 0, width, own, values);
    }
}

/* part -= the `count` columns times `values`, for `length` rows. */
SCP_INLINE void subtract_columns(const double *columns, size_t lead, int count, const double *values, int length,
                                 double *part) {
    for (int i = 0; i < length; i += SCP_QUAD)
        SCP_EACH_LANE (lane) {
            double entry = part[i + lane];
            SCP_UNROLLED
            for (int c = 0; c < count; c++) entry -= columns[c * lead + i + lane] * values[c];
            part[i + lane] = entry;
        }
}

/* `below` collects the change of the rows below. The first strip sets it. */
SCP_INLINE void forward_strip(const scp_panel *panel, int j, int count, int is_first, double *own, double *below) {
    const size_t lead = panel->lead;
    const int next = j + count, width = panel->width;
    const double *columns = panel->entries + j * lead;
    double values[SCP_QUAD];
    forward_corner(panel, j, count, own, values);
    subtract_columns(columns + next, lead, count, values, width - next, own + next);
    for (int i = 0; i < (int)lead - width; i += SCP_QUAD)
        SCP_EACH_LANE (lane) {
            double entry = is_first ? 0 : below[i + lane];
            SCP_UNROLLED
            for (int c = 0; c < count; c++) entry -= columns[c * lead + width + i + lane] * values[c];
            below[i + lane] = entry;
        }
}

/* sums[c] += column c times `known`, lane by lane, for `length` rows. */
SCP_INLINE void add_column_products(const double *columns, size_t lead, int count, const double *known, int length,
                                    double sums[SCP_QUAD][SCP_QUAD]) {
    for (int i = length - SCP_QUAD; i >= 0; i -= SCP_QUAD)
        SCP_EACH_LANE (lane) {
            SCP_UNROLLED
            for (int c = 0; c < count; c++) sums[c][lane] += columns[c * lead + i + lane] * known[i + lane];
        }
}

/* `below` has the unknowns of the rows below. */
SCP_INLINE void backward_strip(const scp_panel *panel, int j, int count, double *own, const double *below) {
    const size_t lead = panel->lead;
    const int next = j + count, width = panel->width;
    const double *columns = panel->entries + j * lead;
    double sums[SCP_QUAD][SCP_QUAD], values[SCP_QUAD];
    SCP_EACH_LANE (lane) {
        SCP_UNROLLED
        for (int c = 0; c < count; c++) sums[c][lane] = 0;
    }
    add_column_products(columns + width, lead, count, below, (int)lead - width, sums);
    add_column_products(columns + next, lead, count, own + next, width - next, sums);
    SCP_UNROLLED
    for (int c = 0; c < count; c++) values[c] = own[j + c] * columns[c * lead + j + c] - scp_sum_of_lanes(sums[c]);
    backward_corner(panel, j, count, own, values);
}

SCP_INLINE void forward_wide_batch(const scp_ldl *ldl, scp_batch batch, double *vector) {
    const int first_strip = scp_first_strip(batch.width);
    scp_panel panel = scp_panel_at(ldl, batch.first, batch.width, batch.height);
    double *below = ldl->scratch;
    for (int t = batch.first; t < batch.end; t++, scp_move_panel(&panel, 1)) {
        double *own = vector + panel.first;
#define FIRST_STRIP(count) forward_strip(&panel, 0, count, 1, own, below)
        SCP_WITH_CONSTANT_COUNT(first_strip, FIRST_STRIP)
#undef FIRST_STRIP
        for (int j = first_strip; j < panel.width; j += SCP_QUAD) forward_strip(&panel, j, SCP_QUAD, 0, own, below);
        for (int i = panel.width; i < panel.height; i++) vector[panel.rows[i]] += below[i - panel.width];
    }
}

SCP_INLINE void backward_wide_batch(const scp_ldl *ldl, scp_batch batch, double *vector) {
    const int first_strip = scp_first_strip(batch.width);
    scp_panel panel = scp_panel_at(ldl, batch.end, batch.width, batch.height);
    double *below = ldl->scratch;
    for (int t = batch.end; t > batch.first; t--) {
        double *own;
        scp_move_panel(&panel, -1);
        own = vector + panel.first;
        /* A padded row is zero, so it may take any unknown. */
        for (int i = panel.width; i < (int)panel.lead; i += SCP_QUAD) {
            SCP_UNROLLED
            for (int lane = 0; lane < SCP_QUAD; lane++)
                below[i - panel.width + lane] = vector[panel.rows[i + lane < panel.height ? i + lane : i]];
        }
        for (int j = panel.width - SCP_QUAD; j >= first_strip; j -= SCP_QUAD)
            backward_strip(&panel, j, SCP_QUAD, own, below);
#define FIRST_STRIP(count) backward_strip(&panel, 0, count, own, below)
        SCP_WITH_CONSTANT_COUNT(first_strip, FIRST_STRIP)
#undef FIRST_STRIP
    }
}

SCP_HOT SCP_API void scp_ldl_solve(const scp_ldl *ldl, double *vector) {
    const scp_problem *problem = ldl->problem;
    for (int b = 0; b < problem->n_batches; b++) {
        const scp_batch batch = scp_batch_at(problem, b);
#define FORWARD(width, height) forward_narrow_batch(ldl, batch, width, height, vector)
        if (batch.width > SCP_QUAD) forward_wide_batch(ldl, batch, vector);
        else SCP_WITH_CONSTANT_SHAPE(batch, FORWARD)
#undef FORWARD
    }
    for (int b = problem->n_batches - 1; b >= 0; b--) {
        const scp_batch batch = scp_batch_at(problem, b);
#define BACKWARD(width, height) backward_narrow_batch(ldl, batch, width, height, vector)
        if (batch.width > SCP_QUAD) backward_wide_batch(ldl, batch, vector);
        else SCP_WITH_CONSTANT_SHAPE(batch, BACKWARD)
#undef BACKWARD
    }
}
