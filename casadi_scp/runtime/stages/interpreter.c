/* Evaluates a model from the tables of model/stages/program.py, several copies of a stage at a time.
 *
 * Each step is a short loop over the copies, so the cost of decoding it is shared and the arithmetic is vectorised. */
#include "../base/dense.h"
#include "chain.c"

/* As SCP_HOT, but without fused multiply-add, under which a * b - a * b is not zero. */
#ifndef SCP_WIDE
#define SCP_WIDE
#endif

/* In the order of UNARY and BINARY in model/stages/tape.py. */
/* clang-format off */
#define SCP_QUICK_UNARY(X) \
    X(assign, a) X(neg, -a) X(sq, a * a) X(twice, 2 * a) X(inv, 1 / a) X(not, a == 0) \
    X(sign, a < 0 ? -1 : a > 0 ? 1 : a) X(fabs, fabs(a)) X(sqrt, sqrt(a))
#define SCP_LIBRARY_UNARY(X) \
    X(floor) X(ceil) X(exp) X(expm1) X(log) X(log1p) X(sin) X(cos) X(tan) X(asin) X(acos) X(atan) \
    X(sinh) X(cosh) X(tanh) X(asinh) X(acosh) X(atanh) X(erf)
#define SCP_QUICK_BINARY(X) \
    X(add, a + b) X(sub, a - b) X(mul, a * b) X(div, a / b) X(lt, a < b) X(le, a <= b) X(eq, a == b) X(ne, a != b) \
    X(and, a != 0 && b != 0) X(or, a != 0 || b != 0) X(if_else_zero, a != 0 ? b : 0)
#define SCP_LIBRARY_BINARY(X) \
    X(fmin, fmin) X(fmax, fmax) X(copysign, copysign) X(pow, pow) X(constpow, pow) X(fmod, fmod) \
    X(remainder, remainder) X(atan2, atan2) X(hypot, hypot)
/* A product and the sum that follows it, as one step. It rounds twice, as they would. */
#define SCP_FUSED(X) X(product_plus, product + c) X(product_minus, product - c) X(minus_product, c - product)

#define SCP_NAME_ONE(name) STEP_##name,
#define SCP_NAME_TWO(name, formula) STEP_##name,
enum {
    STEP_LOAD,     /* target = source `first`, at the places from `second` on */
    STEP_DATA,     /* target = the numbers from `second` on */
    STEP_CONSTANT, /* target = number `second` */
    STEP_STORE,    /* output `target`, at the places from `second` on, += first */
    STEP_CALL,     /* the host's function `first`, which reads and writes registers */
    SCP_FUSED(SCP_NAME_TWO)
    SCP_QUICK_UNARY(SCP_NAME_TWO) SCP_LIBRARY_UNARY(SCP_NAME_ONE)
    SCP_QUICK_BINARY(SCP_NAME_TWO) SCP_LIBRARY_BINARY(SCP_NAME_TWO)
    STEP_KINDS
};
/* clang-format on */

enum { SCP_LANES = 16, SCP_FEW_LANES = 4, SCP_PASS_OUTPUTS = 4 };
/* The work array of a pass's chain, as a source and as an output. */
enum { SCP_WORK_SOURCE = 5, SCP_WORK_OUTPUT = SCP_PASS_OUTPUTS };

typedef struct {
    int operation, target, first, second, third;
} scp_step;

typedef struct {
    int start, stop, copies;
} scp_kernel;

/* An scp_chain whose tables lie in `places` and `numbers`. All is zero if a pass has none. */
typedef struct {
    int n, n_p, first_row, rows, start, slot, partner, weight;
} scp_stored_chain;

typedef struct {
    int start, first_sum, stop; /* of its kernels. The chain runs before the sums. */
    int sizes[SCP_PASS_OUTPUTS];
    scp_stored_chain chain;
    int work; /* the register at which the chain's array starts */
} scp_pass;

typedef struct {
    const scp_pass *passes;
    const scp_kernel *kernels;
    const scp_step *steps;
    const int *places;
    const double *numbers;
    double *registers; /* a kernel of several copies has SCP_LANES of each */
} scp_program;

/* One run of a pass. */
typedef struct {
    const double *sources[SCP_WORK_SOURCE + 1]; /* the caller gives x, p, the weight of f and the multipliers of c */
    double *outputs[SCP_WORK_OUTPUT + 1];
    void *context;
    int (*call)(void *context, int function); /* returns nonzero if it failed */
} scp_pass_arguments;

/* Results pass through a local array, so that the compiler need not fear a step that overwrites its operand. */
#define SCP_QUICK_CASE(name, formula)                                                                                  \
    case STEP_##name: {                                                                                                \
        const double *first = registers + (size_t)step.first * WIDTH,                                                  \
                     *second = registers + (size_t)step.second * WIDTH;                                                \
        double result[WIDTH];                                                                                          \
        for (int k = 0; k < WIDTH; k++) {                                                                              \
            const double a = first[k], b = second[k];                                                                  \
            (void)b;                                                                                                   \
            result[k] = formula;                                                                                       \
        }                                                                                                              \
        for (int k = 0; k < WIDTH; k++) registers[(size_t)step.target * WIDTH + k] = result[k];                        \
        break;                                                                                                         \
    }
#define SCP_FUSED_CASE(name, formula)                                                                                  \
    case STEP_##name: {                                                                                                \
        const double *first = registers + (size_t)step.first * WIDTH,                                                  \
                     *second = registers + (size_t)step.second * WIDTH;                                                \
        const double *third = registers + (size_t)step.third * WIDTH;                                                  \
        double result[WIDTH];                                                                                          \
        for (int k = 0; k < WIDTH; k++) {                                                                              \
            const double product = first[k] * second[k], c = third[k];                                                 \
            result[k] = formula;                                                                                       \
        }                                                                                                              \
        for (int k = 0; k < WIDTH; k++) registers[(size_t)step.target * WIDTH + k] = result[k];                        \
        break;                                                                                                         \
    }
#define SCP_UNARY_CASE(name)                                                                                           \
    case STEP_##name:                                                                                                  \
        for (int k = 0; k < count; k++) target[k] = name(first[k]);                                                    \
        break;
#define SCP_BINARY_CASE(name, function)                                                                                \
    case STEP_##name:                                                                                                  \
        for (int k = 0; k < count; k++) target[k] = function(first[k], second[k]);                                     \
        break;

static void call_library(int operation, int count, const double *first, const double *second, double *target) {
    switch (operation) {
        SCP_LIBRARY_UNARY(SCP_UNARY_CASE)
        SCP_LIBRARY_BINARY(SCP_BINARY_CASE)
    }
}

/* Defines a function that runs `count` copies of a kernel, from `copy` on. Spare lanes repeat the last copy. */
#define SCP_DEFINE_LANES(function, width)                                                                              \
    SCP_WIDE static int function(const scp_program *program, const scp_pass_arguments *arguments, scp_kernel kernel,   \
                                 int copy, int count) {                                                                \
        enum { WIDTH = width };                                                                                        \
        double *registers = program->registers, *target;                                                               \
        const int *places = program->places + copy;                                                                    \
        const scp_step *steps = program->steps;                                                                        \
        for (int s = kernel.start; s < kernel.stop; s++) {                                                             \
            const scp_step step = steps[s];                                                                            \
            switch (step.operation) {                                                                                  \
                SCP_FUSED(SCP_FUSED_CASE)                                                                              \
                SCP_QUICK_UNARY(SCP_QUICK_CASE)                                                                        \
                SCP_QUICK_BINARY(SCP_QUICK_CASE)                                                                       \
            case STEP_LOAD:                                                                                            \
                target = registers + (size_t)step.target * WIDTH;                                                      \
                for (int k = 0; k < WIDTH; k++)                                                                        \
                    target[k] = arguments->sources[step.first][places[step.second + (k < count ? k : count - 1)]];     \
                break;                                                                                                 \
            case STEP_DATA:                                                                                            \
                target = registers + (size_t)step.target * WIDTH;                                                      \
                for (int k = 0; k < WIDTH; k++)                                                                        \
                    target[k] = program->numbers[step.second + copy + (k < count ? k : count - 1)];                    \
                break;                                                                                                 \
            case STEP_CONSTANT:                                                                                        \
                scp_fill(WIDTH, program->numbers[step.second], registers + (size_t)step.target * WIDTH);               \
                break;                                                                                                 \
            case STEP_STORE:                                                                                           \
                target = arguments->outputs[step.target];                                                              \
                for (int k = 0; k < count; k++)                                                                        \
                    target[places[step.second + k]] += registers[(size_t)step.first * WIDTH + k];                      \
                break;                                                                                                 \
            case STEP_CALL:                                                                                            \
                if (arguments->call(arguments->context, step.first)) return 1;                                         \
                break;                                                                                                 \
            default:                                                                                                   \
                target = registers + (size_t)step.target * WIDTH;                                                      \
                call_library(step.operation, count, registers + (size_t)step.first * WIDTH,                            \
                             registers + (size_t)step.second * WIDTH, target);                                         \
                scp_fill(WIDTH - count, target[count - 1], target + count);                                            \
            }                                                                                                          \
        }                                                                                                              \
        return 0;                                                                                                      \
    }

SCP_DEFINE_LANES(run_all_lanes, SCP_LANES)
SCP_DEFINE_LANES(run_few_lanes, SCP_FEW_LANES)
SCP_DEFINE_LANES(run_one_lane, 1)

static int run_kernels(const scp_program *program, const scp_pass_arguments *arguments, int start, int stop) {
    for (int k = start; k < stop; k++) {
        const scp_kernel kernel = program->kernels[k];
        for (int copy = 0; copy < kernel.copies; copy += SCP_LANES) {
            const int count = kernel.copies - copy < SCP_LANES ? kernel.copies - copy : SCP_LANES;
            if ((count > SCP_FEW_LANES ? run_all_lanes
                 : count > 1           ? run_few_lanes
                                       : run_one_lane)(program, arguments, kernel, copy, count))
                return 1;
        }
    }
    return 0;
}

/* Returns nonzero if a call failed. */
SCP_API int scp_interpret(const scp_program *program, int which, scp_pass_arguments *arguments) {
    const scp_pass *pass = program->passes + which;
    const scp_stored_chain stored = pass->chain;
    const int *places = program->places;
    const scp_chain chain = {stored.n,
                             stored.n_p,
                             stored.first_row,
                             stored.rows,
                             places + stored.start,
                             places + stored.slot,
                             places + stored.partner,
                             program->numbers + stored.weight};
    double *work = program->registers + pass->work;
    arguments->sources[SCP_WORK_SOURCE] = arguments->outputs[SCP_WORK_OUTPUT] = work;
    for (int k = 0; k < SCP_PASS_OUTPUTS; k++) scp_fill(pass->sizes[k], 0, arguments->outputs[k]);
    scp_fill(chain.first_row, 0, work);
    if (run_kernels(program, arguments, pass->start, pass->first_sum)) return 1;
    if (chain.first_row) scp_run_chain(&chain, arguments->sources[0], arguments->sources[1], work);
    return run_kernels(program, arguments, pass->first_sum, pass->stop);
}
