/* The sums and products above a model's stages, from the tables of model/stages/chain.py. */

typedef struct {
    int n, n_p, first_row, rows;
    const int *start, *slot, *partner;
    const double *weight;
} scp_chain;

/* `work` is [1; x; p; the results of kernels; lines], and `Chain` in chain.py gives the formula of a line. Each sum is
 * taken in the order in which it was written. */
static inline void scp_run_chain(const scp_chain *chain, const double *x, const double *p, double *work) {
    const int *start = chain->start, *slot = chain->slot;
    const double *weight = chain->weight;
    double *rows = work + chain->first_row;
    work[0] = 1;
    for (int j = 0; j < chain->n; j++) work[1 + j] = x[j];
    for (int j = 0; j < chain->n_p; j++) work[1 + chain->n + j] = p[j];
    for (int i = 0; i < chain->rows; i++) {
        const int partner = chain->partner[i];
        double sum = 0;
        for (int k = start[i]; k < start[i + 1]; k++) {
            const double term = weight[k] * work[slot[k]]; /* a statement of its own is not fused with the sum */
            sum += term;
        }
        rows[i] = sum; /* a square is its own partner */
        if (partner) rows[i] = partner > 0 ? sum * work[partner] : sum / work[-partner];
    }
}
