/* Partitioned quasi-Newton: each term of f and each row of c has an estimate of its own Hessian, on its own variables.
 *
 * An estimate does not depend on the multipliers, so it stays good when they change. It may be indefinite, as the
 * Hessian may. Compiled models hold a copy of this file, so it needs no other. */
#include <math.h>
#include <stddef.h>

#ifndef SCP_API
#define SCP_API
#endif

/* As `Secants` in model/stages/secants.py. */
typedef struct {
    int count;
    const int *start, *variable, *row, *place;
} scp_secants;

/* Memory holds these vectors, each over the variables of all elements, and then the lower triangles. The varying pass
 * fills the first. */
enum { SECANT_SLOPE, SECANT_LAST_SLOPE, SECANT_LAST_X, SECANT_STEP, SECANT_MISS, SECANT_REACH, SECANT_VECTORS };

/* A step this small, beside x, changes the slopes by little more than their rounding. */
#define SECANT_LEAST_STEP 1e-10
/* Below this cosine between step and miss, the rank-one update would be huge. */
#define SECANT_LEAST_COSINE 1e-2

typedef struct {
    int size;
    double *vectors[SECANT_VECTORS], *hessian;
} secant_element;

static size_t secant_triangle(size_t size) { return size * (size + 1) / 2; }

SCP_API void scp_forget_secants(const scp_secants *secants, double *memory) {
    const size_t total = secants->count ? (size_t)secants->start[secants->count] : 0;
    size_t end = SECANT_VECTORS * total;
    for (int e = 0; e < secants->count; e++) end += secant_triangle(secants->start[e + 1] - secants->start[e]);
    for (size_t k = 0; k < end; k++) memory[k] = 0;
    for (size_t k = 0; k < total; k++) memory[SECANT_LAST_X * total + k] = NAN;
}

/* Makes the estimate reproduce the change of the slopes along the step: by the symmetric rank-one update, which gives
 * way to Powell's symmetric Broyden update as the cosine falls. A variable's unit is the longest step that it has made.
 */
static void update_element(const secant_element *element) {
    double *step = element->vectors[SECANT_STEP], *miss = element->vectors[SECANT_MISS], *entry = element->hessian;
    const double *reach = element->vectors[SECANT_REACH];
    double overlap = 0, step_square = 0, miss_square = 0, share, rank_one, mixed, along;
    for (int i = 0; i < element->size; i++, entry++) {
        for (int j = 0; j < i; j++, entry++) {
            miss[i] -= *entry * step[j];
            miss[j] -= *entry * step[i];
        }
        miss[i] -= *entry * step[i];
    }
    for (int i = 0; i < element->size; i++) {
        const double length = reach[i] > 0 ? step[i] / reach[i] : 0;
        overlap += miss[i] * step[i];
        step_square += length * length;
        miss_square += miss[i] * reach[i] * miss[i] * reach[i];
        step[i] = reach[i] > 0 ? length / reach[i] : 0;
    }
    if (!(miss_square > 0 && isfinite(miss_square))) return;
    share = fmin(1, overlap / step_square * overlap / miss_square / (SECANT_LEAST_COSINE * SECANT_LEAST_COSINE));
    rank_one = share > 0 ? share / overlap : 0;
    mixed = (1 - share) / step_square;
    along = mixed * overlap / step_square;
    entry = element->hessian;
    for (int i = 0; i < element->size; i++) {
        const double of_miss = rank_one * miss[i] + mixed * step[i], of_step = mixed * miss[i] - along * step[i];
        for (int j = 0; j <= i; j++) *entry++ += of_miss * miss[j] + of_step * step[j];
    }
}

/* Compares the slopes at x with the last that were kept. */
static void learn(const secant_element *element, const int *variable, const double *x) {
    double *const *v = element->vectors;
    int has_moved = 0, is_first = isnan(v[SECANT_LAST_X][0]);
    for (int i = 0; i < element->size; i++) {
        if (!isfinite(v[SECANT_SLOPE][i])) return;
        v[SECANT_STEP][i] = x[variable[i]] - v[SECANT_LAST_X][i];
        v[SECANT_MISS][i] = v[SECANT_SLOPE][i] - v[SECANT_LAST_SLOPE][i];
        has_moved |= fabs(v[SECANT_STEP][i]) > SECANT_LEAST_STEP * (fabs(x[variable[i]]) + v[SECANT_REACH][i]);
    }
    if (!is_first && !has_moved) return;
    for (int i = 0; i < element->size; i++) {
        v[SECANT_LAST_X][i] = x[variable[i]];
        v[SECANT_LAST_SLOPE][i] = v[SECANT_SLOPE][i];
        if (fabs(v[SECANT_STEP][i]) > v[SECANT_REACH][i]) v[SECANT_REACH][i] = fabs(v[SECANT_STEP][i]);
    }
    if (!is_first) update_element(element);
}

/* Follows the varying pass, whose `inputs` it takes and to whose `hessian` it adds. */
SCP_API void scp_add_secant_curvature(const scp_secants *secants, double *memory, const double **inputs,
                                      double *hessian) {
    const size_t total = secants->count ? (size_t)secants->start[secants->count] : 0;
    size_t done = 0;
    for (int e = 0; e < secants->count; e++) {
        const double multiplier = secants->row[e] < 0 ? inputs[2][0] : inputs[3][secants->row[e]];
        secant_element element;
        element.size = secants->start[e + 1] - secants->start[e];
        element.hessian = memory + SECANT_VECTORS * total + done;
        for (int k = 0; k < SECANT_VECTORS; k++) element.vectors[k] = memory + k * total + secants->start[e];
        learn(&element, secants->variable + secants->start[e], inputs[0]);
        for (size_t k = 0; k < secant_triangle(element.size); k++)
            hessian[secants->place[done++]] += multiplier * element.hessian[k];
    }
}
