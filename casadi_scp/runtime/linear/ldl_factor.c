/* The factorisation. Each panel is eliminated in turn, and then takes its L D L' from the later ones.
 *
 * "Unscaled" entries are those of L D, which a column holds just before it is divided by its pivot. */
#include "../base/tile.h"
#include "ldl.h"

/* BLAS takes this many columns at a time. routes/native/ordering.py sizes the scratch for it. */
enum { BLAS_COLUMNS = 32 };
/* A panel goes to BLAS if both the columns that are applied and the rows that they reach are this many. */
enum { LEAST_BLAS_DEPTH = 24, LEAST_BLAS_ROWS = 48 };

/* A pivot below this share of its terms is rounding, whose sign says nothing about curvature. It gets the
 * expected sign, and a least size. Refinement takes the difference out of the solution. */
#define PIVOT_ROUNDING 1e-12
#define LEAST_PIVOT 3e-15

typedef struct {
    int surplus;     /* of negative pivots over those expected */
    int is_singular; /* a pivot is zero or not finite */
    scp_lost_signs lost;
} pivot_count;

/* The square at the top of a strip, once it is factored. */
typedef struct {
    double lower[SCP_QUAD][SCP_QUAD]; /* [i][k] is L's entry in row i and column k, for k < i */
    double inverse[SCP_QUAD];         /* of each pivot */
} strip_corner;

/* Turns the first `count` entries of a row into those of L, and leaves the unscaled ones in `unscaled`. They are `lead`
 * apart. Returns the magnitude that they take from the row's own pivot. */
SCP_INLINE double eliminate_row(const strip_corner *corner, int count, double *row, size_t lead, double *unscaled) {
    double terms = 0;
    SCP_UNROLLED
    for (int c = 0; c < count; c++) {
        double entry = row[c * lead], scaled;
        SCP_UNROLLED
        for (int k = 0; k < c; k++) entry -= unscaled[k] * corner->lower[c][k];
        scaled = entry * corner->inverse[c];
        unscaled[c] = entry;
        row[c * lead] = scaled;
        terms = c ? terms + fabs(entry * scaled) : fabs(entry * scaled);
    }
    return terms;
}

/* Factors the square of `count` columns whose first is the panel's column j. */
SCP_INLINE void factor_corner(const scp_ldl *ldl, const scp_panel *panel, int j, int count, strip_corner *corner,
                              pivot_count *pivots) {
    const size_t lead = panel->lead;
    SCP_UNROLLED
    for (int c = 0; c < count; c++) {
        const int node = panel->first + j + c, sign = ldl->problem->node_sign[node];
        double *row = panel->entries + j * lead + j + c, *diagonal = row + c * lead;
        double unscaled[SCP_QUAD], pivot = *diagonal, inverse;
        double terms = ldl->terms[node] + fabs(ldl->matrix[diagonal - ldl->factor]);
        if (c) terms += eliminate_row(corner, c, row, lead, unscaled);
        SCP_UNROLLED
        for (int k = 0; k < c; k++) {
            corner->lower[c][k] = row[k * lead];
            pivot -= unscaled[k] * corner->lower[c][k];
        }
        if (fabs(pivot) < PIVOT_ROUNDING * terms) {
            pivots->lost.positive += sign > 0 && pivot <= 0;
            pivots->lost.negative += sign < 0 && pivot >= 0;
            pivot = sign * scp_max(fabs(pivot), LEAST_PIVOT * terms);
        }
        inverse = 1 / pivot;
        pivots->is_singular |= !(pivot * inverse < 2); /* 1 unless either is infinite or a NaN */
        pivots->surplus += (pivot < 0) - (sign < 0);
        *diagonal = corner->inverse[c] = inverse;
        if (panel->width > SCP_QUAD) ldl->pivots[node] = pivot;
    }
}

/* Where row j below sends its update. */
SCP_INLINE scp_target target_of(const scp_ldl *ldl, const scp_panel *panel, int j) {
    return scp_target_in(ldl->problem, ldl->factor, panel->rows[j], ldl->problem->update_place + panel->links[j], j);
}

/* The rows below go last to first, so that each finds those under it finished. */
SCP_INLINE void factor_narrow_panel(const scp_ldl *ldl, const scp_panel *panel, pivot_count *pivots) {
    const size_t lead = panel->lead;
    strip_corner corner;
    factor_corner(ldl, panel, 0, panel->width, &corner, pivots);
    for (int j = panel->height - 1; j >= panel->width; j--) {
        const scp_target target = target_of(ldl, panel, j);
        double unscaled[SCP_QUAD];
        ldl->terms[panel->rows[j]] += eliminate_row(&corner, panel->width, panel->entries + j, lead, unscaled);
        for (int i = j; i < panel->height; i++) {
            double *place = target.column + target.places[i], entry = *place;
            SCP_UNROLLED
            for (int c = 0; c < panel->width; c++) entry -= unscaled[c] * panel->entries[c * lead + i];
            *place = entry;
        }
    }
}

SCP_INLINE void factor_narrow_batch(const scp_ldl *ldl, scp_batch batch, int width, int height, pivot_count *pivots) {
    scp_panel panel = scp_panel_at(ldl, batch.first, width, height);
    for (int t = batch.first; t < batch.end; t++, scp_move_panel(&panel, 1)) factor_narrow_panel(ldl, &panel, pivots);
}

/* A piece of L D L': the panel's columns `from` to before `to` give it, and it has the rows from j down and `columns`
 * columns from j on. */
typedef struct {
    int from, to, j, columns;
} panel_product;

/* out = the product, or out -= the product. It has SCP_QUAD columns. */
SCP_INLINE void multiply_by_tiles(const scp_ldl *ldl, const scp_panel *panel, panel_product product, int subtract,
                                  double *out, size_t stride) {
    const double *top = panel->entries + product.from * panel->lead + product.j;
    const double *pivots = ldl->pivots + panel->first + product.from;
    double *unscaled = ldl->scratch;
    scp_tile tile = {top, unscaled, panel->lead, SCP_QUAD, 1, product.to - product.from};
    for (int k = 0; k < tile.depth; k++)
        SCP_EACH_LANE (c) unscaled[k * SCP_QUAD + c] = top[k * panel->lead + c] * pivots[k];
    for (size_t i = 0; i < panel->lead - product.j; i += SCP_QUAD) {
        tile.a = top + i;
        scp_multiply_tile(tile, subtract, out + i, stride);
    }
}

/* The same for up to BLAS_COLUMNS columns, from the panel's first on. */
static void multiply_panel_by_blas(const scp_ldl *ldl, const scp_panel *panel, panel_product product, int subtract,
                                   double *out, size_t stride) {
    const scp_shape shape = {panel->height - product.j, product.columns, product.to};
    const double *top = panel->entries + product.j, *pivots = ldl->pivots + panel->first;
    double *unscaled = ldl->scratch;
    for (size_t k = 0; k < (size_t)shape.depth; k++)
        for (int c = 0; c < shape.columns; c++) unscaled[k * shape.columns + c] = top[k * panel->lead + c] * pivots[k];
    scp_multiply_by_blas(ldl->blas, shape, scp_plain(top, (int)panel->lead), scp_transposed(unscaled, shape.columns),
                         subtract, out, (int)stride);
}

static inline int repays_blas(const scp_ldl *ldl, int depth, int rows) {
    return ldl->blas && depth >= LEAST_BLAS_DEPTH && rows >= LEAST_BLAS_ROWS;
}

/* Eliminates the `count` columns from j on, which all earlier ones have updated. `below_terms` collects `terms` for the
 * rows below. */
SCP_INLINE void factor_strip(const scp_ldl *ldl, const scp_panel *panel, int j, int count, double *below_terms,
                             pivot_count *pivots) {
    double *strip = panel->entries + j * panel->lead;
    strip_corner corner;
    factor_corner(ldl, panel, j, count, &corner, pivots);
    for (int i = j + count; i < (int)panel->lead; i += SCP_QUAD) {
        double *terms = i < panel->width ? ldl->terms + panel->first + i : below_terms + (i - panel->width);
        SCP_EACH_LANE (lane) {
            double unscaled[SCP_QUAD];
            terms[lane] += eliminate_row(&corner, count, strip + i + lane, panel->lead, unscaled);
        }
    }
}

/* The scratch holds the unscaled entries of a product, and after them this. */
static inline double *spare_scratch(const scp_ldl *ldl, const scp_panel *panel) {
    return ldl->scratch + (size_t)BLAS_COLUMNS * panel->width;
}

SCP_INLINE void eliminate_wide_panel(const scp_ldl *ldl, const scp_panel *panel, pivot_count *pivots) {
    const int width = panel->width, first_strip = scp_first_strip(width);
    double *below_terms = spare_scratch(ldl, panel);
    int applied = 0, applied_until = 0; /* BLAS has applied so many columns to those before applied_until */
    scp_fill((int)panel->lead - width, 0, below_terms);
#define FIRST_STRIP(count) factor_strip(ldl, panel, 0, count, below_terms, pivots)
    SCP_WITH_CONSTANT_COUNT(first_strip, FIRST_STRIP)
#undef FIRST_STRIP
    for (int j = first_strip; j < width; j += SCP_QUAD) {
        double *diagonal = panel->entries + j * panel->lead + j;
        if (j >= applied_until && repays_blas(ldl, j, panel->height - j)) {
            const panel_product earlier = {0, j, j, width - j < BLAS_COLUMNS ? width - j : BLAS_COLUMNS};
            multiply_panel_by_blas(ldl, panel, earlier, 1, diagonal, panel->lead);
            applied = j;
            applied_until = j + earlier.columns;
        } else {
            const panel_product recent = {j < applied_until ? applied : 0, j, j, SCP_QUAD};
            multiply_by_tiles(ldl, panel, recent, 1, diagonal, panel->lead);
        }
        factor_strip(ldl, panel, j, SCP_QUAD, below_terms, pivots);
    }
    for (int i = width; i < panel->height; i++) ldl->terms[panel->rows[i]] += below_terms[i - width];
}

SCP_INLINE void update_from_wide_panel(const scp_ldl *ldl, const scp_panel *panel) {
    const int height = panel->height;
    double *update = spare_scratch(ldl, panel);
    for (int j = panel->width; j < height;) {
        const int by_blas = repays_blas(ldl, panel->width, height - j), most = by_blas ? BLAS_COLUMNS : SCP_QUAD;
        const panel_product product = {0, panel->width, j, height - j < most ? height - j : most};
        const size_t stride = panel->lead - j;
        if (by_blas) multiply_panel_by_blas(ldl, panel, product, 0, update, stride);
        else multiply_by_tiles(ldl, panel, product, 0, update, stride);
        for (int c = 0; c < product.columns; c++, j++) {
            const scp_target target = target_of(ldl, panel, j);
            const double *from_diagonal = update + c * stride + c;
            for (int i = j; i < height; i++) target.column[target.places[i]] -= from_diagonal[i - j];
        }
    }
}

SCP_HOT static void factor_wide_batch(const scp_ldl *ldl, scp_batch batch, pivot_count *total) {
    scp_panel panel = scp_panel_at(ldl, batch.first, batch.width, batch.height);
    pivot_count pivots = *total;
    for (int t = batch.first; t < batch.end; t++, scp_move_panel(&panel, 1)) {
        eliminate_wide_panel(ldl, &panel, &pivots);
        update_from_wide_panel(ldl, &panel);
    }
    *total = pivots;
}

SCP_HOT SCP_API int scp_ldl_factor(const scp_ldl *ldl, scp_lost_signs *lost) {
    const scp_problem *problem = ldl->problem;
    pivot_count narrow = {0, 0, {0, 0}}, wide = narrow;
    scp_copy(problem->supernode_offset[problem->n_supernodes], ldl->matrix, ldl->factor);
    scp_fill(problem->n_nodes, 0, ldl->terms);
    for (int b = 0; b < problem->n_batches; b++) {
        const scp_batch batch = scp_batch_at(problem, b);
#define FACTOR(width, height) factor_narrow_batch(ldl, batch, width, height, &narrow)
        if (batch.width > SCP_QUAD) factor_wide_batch(ldl, batch, &wide);
        else SCP_WITH_CONSTANT_SHAPE(batch, FACTOR)
#undef FACTOR
        if (narrow.is_singular || wide.is_singular) return 0;
    }
    lost->positive = narrow.lost.positive + wide.lost.positive;
    lost->negative = narrow.lost.negative + wide.lost.negative;
    return narrow.surplus + wide.surplus == 0;
}
