/* One loop over the Jacobian's nonzeros. */
#ifndef SCP_SPARSE_H
#define SCP_SPARSE_H

#include "../scp.h"
#include "lanes.h"

/* Runs `statement` for each nonzero e, which lies in row i of c and column j. Most columns are so short that a loop for
 * each would cost more than its arithmetic. */
#define SCP_EACH_NONZERO(problem, e, i, j, statement)                                                                  \
    do {                                                                                                               \
        const int *rows_ = (problem)->jacobian_row, *columns_ = (problem)->jacobian_column;                            \
        const int nonzeros_ = (problem)->jacobian_start[(problem)->n];                                                 \
        SCP_UNROLLED                                                                                                   \
        for (int e = 0; e < nonzeros_; e++) {                                                                          \
            const int i = rows_[e], j = columns_[e];                                                                   \
            statement;                                                                                                 \
        }                                                                                                              \
    } while (0)

#endif
