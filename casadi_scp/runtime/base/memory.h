/* Each part cuts its arrays from the caller's two. With null arrays, the same code only counts. */
#ifndef SCP_MEMORY_H
#define SCP_MEMORY_H

#include "../scp.h"

static inline double *scp_take_reals(scp_memory *memory, size_t count) {
    double *start = memory->reals ? memory->reals + memory->n_reals : NULL;
    memory->n_reals += count;
    return start;
}

static inline int *scp_take_integers(scp_memory *memory, size_t count) {
    int *start = memory->integers ? memory->integers + memory->n_integers : NULL;
    memory->n_integers += count;
    return start;
}

/* `vectors` ends with a null pointer. */
static inline void scp_take_vectors(scp_memory *memory, size_t length, double **const *vectors) {
    for (; *vectors; vectors++) **vectors = scp_take_reals(memory, length);
}

#define SCP_TAKE(memory, length, ...) scp_take_vectors(memory, length, (double **const[]){__VA_ARGS__, NULL})

static inline size_t scp_larger(size_t a, size_t b) { return a > b ? a : b; }

/* Every row may have two finite bounds, except that a row of h or G has at most one entry. */
static inline size_t scp_most_constraints(const scp_problem *problem) {
    return 2 * (size_t)problem->n + problem->n_g + problem->m;
}

#endif
