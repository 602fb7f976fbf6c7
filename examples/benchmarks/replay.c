/* Solves the instances of a closed loop in turn, each warm from the last. Their states come on standard input. */
#include <stdio.h>
#include <time.h>

#include "mpc.h"

int main(void) {
    static mpc_workspace workspace;
    static mpc_input input;
    static mpc_solution solution;

    mpc_default_input(&input);
    mpc_solve(&workspace, NULL, &input, &solution);
    for (;;) {
        clock_t start;
        for (int k = 0; k < MPC_N_P; k++)
            if (scanf("%lf", input.p + k) != 1) return 0;
        start = clock();
        mpc_warm_start(&input, &solution);
        mpc_solve(&workspace, NULL, &input, &solution);
        printf("%d %d %g\n", solution.status == MPC_SOLVED, solution.iterations,
               (double)(clock() - start) / CLOCKS_PER_SEC);
    }
}
