/* What the cone blocks add to the Newton matrix of kkt_matrix.c. */
#include "../cones/second_order.h"
#include "kkt.h"

/* A condensed block's columns of the Jacobian, and where their products go. */
typedef struct {
    scp_columns columns;
    const int *nodes, *links; /* of each column */
} condensed_block;

SCP_INLINE condensed_block condensed_block_at(const scp_kkt *kkt, int b) {
    const scp_problem *problem = kkt->model->problem;
    const int first = problem->block_column_start[b];
    const condensed_block block = {{problem->block_column_start[b + 1] - first, problem->column_start + first,
                                    problem->entry_coordinate, problem->entry_row, problem->entry_column,
                                    kkt->entry_value},
                                   problem->column_node + first,
                                   problem->column_link + first};
    return block;
}

/* Columns j and i >= j of the block meet in the matrix at column[places[i]]. */
SCP_INLINE scp_target target_of_column(const scp_kkt *kkt, const condensed_block *block, int j) {
    const scp_problem *problem = kkt->model->problem;
    return scp_target_in(problem, kkt->ldl.matrix, block->nodes[j], problem->column_place + block->links[j], j);
}

static inline double column_dot(const scp_columns *columns, int i, const double *u) {
    double sum = 0;
    for (int e = columns->start[i]; e < columns->start[i + 1]; e++)
        sum += columns->value[e] * u[columns->coordinate[e]];
    return sum;
}

/* out[i] = column i . W column j, for i >= j */
static void pair_by_weighing(scp_kkt *kkt, const scp_factor *f, const scp_columns *columns, int j, double *out) {
    double *column = kkt->scratch[0], *image = kkt->scratch[1];
    scp_fill(f->block.dim, 0, column);
    for (int e = columns->start[j]; e < columns->start[j + 1]; e++) column[columns->coordinate[e]] = columns->value[e];
    f->cone->weigh(&f->block, column, 0, image);
    for (int i = j; i < columns->count; i++) out[i] = column_dot(columns, i, image);
}

/* An elastic block has the weight W - relief (W e)'. Leaves the products of W e with the columns in `along`, and
 * returns the factor from W e to the relief. */
static double find_relief(scp_kkt *kkt, const scp_factor *f, const scp_columns *columns, double *along) {
    const double *identity = kkt->model->cones->identity + f->start;
    double *relief = kkt->relief + f->start, factor;
    f->cone->weigh(&f->block, identity, 0, relief);
    factor = 1 / (1 / kkt->give[f->start] + scp_dot(f->block.dim, identity, relief));
    for (int i = 0; i < columns->count; i++) along[i] = column_dot(columns, i, relief);
    for (int k = 0; k < f->block.dim; k++) relief[k] *= factor;
    return factor;
}

static void add_condensed(scp_kkt *kkt, int b) {
    const scp_factor f = scp_factor_at(kkt->model->cones, b);
    const condensed_block block = condensed_block_at(kkt, b);
    const int count = block.columns.count;
    double *pairs = kkt->scratch[2], *along = kkt->scratch[3];
    const double relief = kkt->give[f.start] != 0 ? find_relief(kkt, &f, &block.columns, along) : 0;
    for (int j = 0; j < count; j++) {
        const scp_target target = target_of_column(kkt, &block, j);
        if (f.cone->pair_columns) f.cone->pair_columns(&f.block, &block.columns, j, pairs);
        else pair_by_weighing(kkt, &f, &block.columns, j, pairs);
        if (relief != 0) scp_combine(count - j, pairs + j, -relief * along[j], along + j, pairs + j);
        SCP_UNROLLED
        for (int i = j; i < count; i++) target.column[target.places[i]] += pairs[i];
    }
}

/* The same for a group of packed cones that are not elastic. Their columns are so short that they are made dense. */
SCP_INLINE void add_packs(scp_kkt *kkt, const scp_factor *group, int first_block, int dim) {
    const scp_problem *problem = kkt->model->problem;
    const double *dense = kkt->packed_columns + problem->block_column_start[first_block] * (size_t)SCP_MOST_PACKED_DIM;
    for (int c = 0; c < group->block.count; c++) {
        const scp_lorentz cone = scp_lorentz_in(&group->block, dim, c - c % SCP_QUAD, c % SCP_QUAD);
        const scp_spectrum weights = scp_spectrum_at(cone, SCP_LORENTZ_WEIGHTS);
        const condensed_block block = condensed_block_at(kkt, first_block + c);
        for (int j = 0; j < block.columns.count; j++) {
            const scp_target target = target_of_column(kkt, &block, j);
            double image[SCP_MOST_PACKED_DIM];
            scp_apply_spectrum(cone, weights, dense + j * SCP_MOST_PACKED_DIM, image);
            for (int i = j; i < block.columns.count; i++) {
                const double *column = dense + i * SCP_MOST_PACKED_DIM;
                target.column[target.places[i]] += column[0] * image[0] + scp_tail_dot(dim, column, image);
            }
        }
        dense += block.columns.count * SCP_MOST_PACKED_DIM;
    }
}

SCP_HOT static void add_packed_group(scp_kkt *kkt, int g) {
    const scp_factor group = scp_group_at(kkt->model->cones, g);
#define ADD(dim) add_packs(kkt, &group, kkt->model->problem->group_start[g], dim)
    SCP_WITH_PACKED_DIM(group.block.dim, ADD);
#undef ADD
}

/* A second-order cone's inverse(W) is a diagonal and two rank-one terms, each of which gets a node of its own. */
static void add_arrow(scp_kkt *kkt, const scp_factor *f, const int *positions) {
    double *matrix = kkt->ldl.matrix, *lowering = kkt->scratch[0], *raising = kkt->scratch[1], diagonal;
    scp_second_order_inverse(&f->block, &diagonal, lowering, raising);
    for (int i = 0; i < f->block.dim; i++) {
        matrix[*positions++] = -diagonal - (i ? 0 : kkt->give[f->start]);
        matrix[*positions++] = lowering[i];
        matrix[*positions++] = raising[i];
    }
    matrix[positions[0]] = -1;
    matrix[positions[1]] = 1;
}

static void add_kept(scp_kkt *kkt, int b) {
    const scp_factor f = scp_factor_at(kkt->model->cones, b);
    const int *positions = kkt->model->problem->kept_position + kkt->model->problem->block_kept_start[b];
    const double *identity = kkt->model->cones->identity + f.start;
    double *unit = kkt->scratch[0], *image = kkt->scratch[1];
    if (kkt->model->problem->block_kind[b] == SCP_SECOND_ORDER) {
        add_arrow(kkt, &f, positions);
        return;
    }
    for (int i = 0; i < f.block.dim; i++) {
        scp_fill(f.block.dim, 0, unit);
        unit[i] = 1;
        f.cone->weigh(&f.block, unit, 1, image);
        for (int j = 0; j <= i; j++)
            kkt->ldl.matrix[*positions++] = -image[j] - kkt->give[f.start] * identity[i] * identity[j];
    }
}

/* Fills entry_value and packed_columns. */
static void read_condensed_columns(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    const int packed_columns = problem->block_column_start[problem->n_packed];
    for (int e = 0; e < scp_condensed_entries(problem); e++)
        kkt->entry_value[e] = kkt->model->jacobian[problem->entry_nonzero[e]];
    scp_fill(packed_columns * SCP_MOST_PACKED_DIM, 0, kkt->packed_columns);
    for (int e = 0; e < problem->column_start[packed_columns]; e++)
        kkt->packed_columns[problem->entry_packed[e]] = kkt->entry_value[e];
}

SCP_API void scp_add_blocks(scp_kkt *kkt) {
    const scp_problem *problem = kkt->model->problem;
    kkt->has_elastic_blocks = scp_largest(problem->block_start[problem->n_blocks], kkt->give) != 0;
    read_condensed_columns(kkt);
    for (int g = 0; g < problem->n_groups; g++) {
        const int first = problem->group_start[g], end = problem->group_start[g + 1];
        if (first >= problem->n_condensed) add_kept(kkt, first);
        else if (first < problem->n_packed && !kkt->has_elastic_blocks) add_packed_group(kkt, g);
        else
            for (int b = first; b < end; b++) add_condensed(kkt, b);
    }
}
