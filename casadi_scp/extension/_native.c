/* The Python extension around the runtime. Its callers in this package check every size. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
/* Neither changes a result. The first lets loops with choices be vectorised, and the second keeps vectors whole. */
#pragma GCC optimize("no-trapping-math", "no-loop-unroll-and-jam")
#endif
#define Py_LIMITED_API 0x030A0000 /* one build serves Python 3.10 and all later ones */
#include <Python.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define SCP_HOT __attribute__((target_clones("arch=x86-64-v3", "default")))
#define SCP_BRANCHLESS __attribute__((optimize("no-thread-jumps", "no-tree-pre")))
#define SCP_WIDE __attribute__((target_clones("avx2", "default")))
#endif
#define SCP_API static
#define SCP_WITH_MEASURE
#include "../runtime/all.c"
#include "../runtime/stages/interpreter.c"
#include "../runtime/stages/secants.c"
#include "elimination.c"

#define SECONDS_BETWEEN_SIGNAL_CHECKS 0.02

typedef struct {
    double *data;
    size_t bytes;
} array_view;

typedef int (*compiled_model)(void *scratch, int function, const double **inputs, double **outputs);

/* A library of export/jit.py, or else a program of model/stages/program.py. */
typedef struct {
    compiled_model compiled;
    void *scratch;
    scp_program program;
    scp_secants secants;
    PyObject *calls; /* the list of what CasADi evaluates */
} host_model;

/* Everything that outlives one solve. It points into objects that its capsule keeps alive. */
typedef struct {
    scp_problem problem;
    scp_settings settings;
    scp_blas blas;
    scp_memory memory;
    double max_time;
    host_model model;
} solver_context;

typedef struct {
    const solver_context *context;
    PyThreadState *thread; /* the interpreter's lock is released while this is held */
    PyObject *observer;
    int failed; /* a Python exception is waiting */
    double deadline, next_signal_check;
    scp_record *history;
    size_t recorded, capacity;
} solver_call;

static double now(void) {
    struct timespec time;
#ifdef CLOCK_MONOTONIC
    clock_gettime(CLOCK_MONOTONIC, &time);
#else
    timespec_get(&time, TIME_UTC);
#endif
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* The start of what NumPy's __array_struct__ holds. The stable ABI of Python 3.10 has no buffer protocol. */
typedef struct {
    int two, dimensions;
    char kind;
    int item_bytes, flags;
    Py_intptr_t *shape, *strides;
    void *data;
} numpy_array;

/* The array must outlive the view. After an error the view is empty and the error stays set. */
static array_view view_array(PyObject *array) {
    const int contiguous = 0x1;
    array_view view = {NULL, 0};
    PyObject *capsule;
    const numpy_array *numbers;
    if (!array || array == Py_None || PyErr_Occurred()) return view;
    capsule = PyObject_GetAttrString(array, "__array_struct__");
    numbers = capsule ? PyCapsule_GetPointer(capsule, NULL) : NULL;
    if (numbers && numbers->flags & contiguous) {
        view = (array_view){numbers->data, (size_t)numbers->item_bytes};
        for (int k = 0; k < numbers->dimensions; k++) view.bytes *= (size_t)numbers->shape[k];
    } else if (numbers) {
        PyErr_SetString(PyExc_ValueError, "The array is not contiguous.");
    }
    Py_XDECREF(capsule);
    return view;
}

static int call_casadi(void *pointer, int function) {
    solver_call *call = pointer;
    PyObject *result;
    PyEval_RestoreThread(call->thread);
    result = PyObject_CallNoArgs(PyList_GetItem(call->context->model.calls, function));
    call->failed = !result || PyErr_CheckSignals() < 0;
    Py_XDECREF(result);
    call->thread = PyEval_SaveThread();
    return call->failed;
}

/* The format y# needs a macro that the headers of Python 3.13 ignore, so their build would fail on older ones. */
static PyObject *bytes_of(const void *data, size_t size) { return PyBytes_FromStringAndSize(data, (Py_ssize_t)size); }

static int evaluate_model(void *pointer, int which, const double **inputs, double **outputs) {
    solver_call *call = pointer;
    const host_model *model = &call->context->model;
    scp_pass_arguments arguments = {{NULL}, {outputs[0], outputs[1], NULL, model->scratch}, call, call_casadi};
    if (call->failed) return 1;
    if (model->compiled) return model->compiled(model->scratch, which, inputs, outputs);
    if (which == SCP_CONSTANTS) {
        arguments.sources[1] = inputs[0];
        scp_forget_secants(&model->secants, model->scratch);
    } else {
        memcpy(arguments.sources, inputs, (which == SCP_VALUES ? 2 : 4) * sizeof *inputs);
    }
    if (which == SCP_VARYING) arguments.outputs[2] = outputs[2];
    if (scp_interpret(&model->program, which, &arguments)) return 1;
    if (which == SCP_VARYING) scp_add_secant_curvature(&model->secants, model->scratch, inputs, outputs[2]);
    return 0;
}

static int append_record(solver_call *call, const scp_record *record) {
    if (call->recorded == call->capacity) {
        scp_record *grown = realloc(call->history, (2 * call->capacity + 32) * sizeof *record);
        if (!grown) return 0;
        call->history = grown;
        call->capacity = 2 * call->capacity + 32;
    }
    call->history[call->recorded++] = *record;
    return 1;
}

static scp_status observe_iteration(void *pointer, const scp_record *record, const double *rows,
                                    const double *multipliers) {
    solver_call *call = pointer;
    const size_t bytes = ((size_t)call->context->problem.n + call->context->problem.m) * sizeof *rows;
    const double time = now();
    const int appended = append_record(call, record);
    int stop = 0;
    if (call->failed) return SCP_STOPPED;
    if (!appended || call->observer != Py_None || time >= call->next_signal_check) {
        PyEval_RestoreThread(call->thread);
        if (!appended) {
            PyErr_NoMemory();
        } else if (PyErr_CheckSignals() == 0 && call->observer != Py_None) {
            PyObject *answer = PyObject_CallFunction(call->observer, "NNN", bytes_of(record, sizeof *record),
                                                     bytes_of(rows, bytes), bytes_of(multipliers, bytes));
            stop = answer == Py_True;
            Py_XDECREF(answer);
        }
        call->failed = PyErr_Occurred() != NULL;
        call->thread = PyEval_SaveThread();
        call->next_signal_check = time + SECONDS_BETWEEN_SIGNAL_CHECKS;
    }
    return stop || call->failed ? SCP_STOPPED : time >= call->deadline ? SCP_MAX_TIME : SCP_RUNNING;
}

static PyObject *item(PyObject *dictionary, const char *name) {
    PyObject *value = PyErr_Occurred() ? NULL : PyDict_GetItemString(dictionary, name);
    if (!value && !PyErr_Occurred()) PyErr_SetString(PyExc_KeyError, name);
    return value;
}

static double number(PyObject *dictionary, const char *name) {
    PyObject *value = item(dictionary, name);
    return value ? PyFloat_AsDouble(value) : 0;
}

static void read_problem(PyObject *tables, scp_problem *problem) {
#define READ_SIZE(name) problem->name = (int)number(tables, #name);
#define READ_TABLE(name) problem->name = (const int *)view_array(item(tables, #name)).data;
    SCP_SIZES(READ_SIZE)
    SCP_TABLES(READ_TABLE)
}

static void read_settings(PyObject *settings, solver_context *context) {
#define READ_PARAMETER(name) context->settings.name = number(settings, #name);
    SCP_PARAMETERS(READ_PARAMETER)
    context->settings.method = (int)number(settings, "method");
    context->settings.max_iter = (int)number(settings, "max_iter");
    context->max_time = number(settings, "max_time");
}

static void *table(PyObject *dictionary, const char *name) { return view_array(item(dictionary, name)).data; }

static void read_model(PyObject *description, host_model *model) {
    PyObject *address = item(description, "address");
    model->compiled = (compiled_model)(uintptr_t)(address ? PyLong_AsUnsignedLongLong(address) : 0);
    model->scratch = table(description, "scratch");
    if (model->compiled) return;
    model->program =
        (scp_program){table(description, "passes"), table(description, "kernels"), table(description, "steps"),
                      table(description, "places"), table(description, "numbers"), table(description, "registers")};
    model->secants = (scp_secants){(int)number(description, "n_secants"), table(description, "secant_start"),
                                   table(description, "secant_variable"), table(description, "secant_row"),
                                   table(description, "secant_place")};
    model->calls = item(description, "calls");
}

/* SciPy hands out each routine as a capsule. */
static void read_routine(PyObject *routines, const char *name, void *pointer) {
    PyObject *capsule = item(routines, name);
    void *address = capsule ? PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)) : NULL;
    memcpy(pointer, &address, sizeof address);
}

static void free_context(PyObject *capsule) {
    Py_XDECREF((PyObject *)PyCapsule_GetContext(capsule));
    free(PyCapsule_GetPointer(capsule, NULL));
}

static PyObject *measure(PyObject *module, PyObject *arguments) {
    PyObject *tables;
    scp_problem problem;
    scp_memory memory;
    int with_blas;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!p", &PyDict_Type, &tables, &with_blas)) return NULL;
    read_problem(tables, &problem);
    if (PyErr_Occurred()) return NULL;
    memory = scp_measure(&problem, with_blas);
    return Py_BuildValue("nn", (Py_ssize_t)memory.n_reals, (Py_ssize_t)memory.n_integers);
}

static PyObject *prepare(PyObject *module, PyObject *arguments) {
    PyObject *tables, *settings, *routines, *reals, *integers, *model, *capsule;
    solver_context context = {0}, *kept;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!O!O!OOO!", &PyDict_Type, &tables, &PyDict_Type, &settings, &PyDict_Type,
                          &routines, &reals, &integers, &PyDict_Type, &model))
        return NULL;
    read_problem(tables, &context.problem);
    read_settings(settings, &context);
    if (PyDict_Size(routines)) {
        read_routine(routines, "dgemm", &context.blas.dgemm);
        read_routine(routines, "dtrsm", &context.blas.dtrsm);
        read_routine(routines, "dpotrf", &context.blas.dpotrf);
        read_routine(routines, "dsyevd", &context.blas.dsyevd);
    }
    context.memory.reals = view_array(reals).data;
    context.memory.integers = (int *)view_array(integers).data;
    read_model(model, &context.model);
    if (PyErr_Occurred()) return NULL;
    if (!(kept = malloc(sizeof context))) return PyErr_NoMemory();
    *kept = context;
    if (!(capsule = PyCapsule_New(kept, NULL, free_context))) {
        free(kept);
        return NULL;
    }
    Py_INCREF(arguments);
    PyCapsule_SetContext(capsule, arguments);
    return capsule;
}

static PyObject *solve(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *x0, *p, *lower, *upper, *start, *given_units, *x, *c, *multipliers, *units, *result = NULL;
    solver_call call = {0};
    scp_host host = {&call, evaluate_model, observe_iteration, now, NULL};
    scp_input input;
    scp_output output;
    scp_status status;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "O(OOOOOO)(OOOO)O", &capsule, &x0, &p, &lower, &upper, &start, &given_units, &x,
                          &c, &multipliers, &units, &call.observer) ||
        !(call.context = PyCapsule_GetPointer(capsule, NULL)))
        return NULL;
    input = (scp_input){view_array(x0).data,    view_array(p).data,     view_array(lower).data,
                        view_array(upper).data, view_array(start).data, view_array(given_units).data};
    output.x = view_array(x).data;
    output.c = view_array(c).data;
    output.multipliers = view_array(multipliers).data;
    output.units = view_array(units).data;
    if (PyErr_Occurred()) return NULL;
    host.blas = call.context->blas.dgemm ? &call.context->blas : NULL;
    call.deadline = now() + call.context->max_time;
    call.next_signal_check = now() + SECONDS_BETWEEN_SIGNAL_CHECKS;

    call.thread = PyEval_SaveThread();
    status = scp_solve(&call.context->problem, &call.context->settings, &host, &input, &output, call.context->memory);
    PyEval_RestoreThread(call.thread);
    if (!call.failed)
        result = Py_BuildValue("idiii(ii)NNN", (int)status, output.f, output.iterations, output.recovered,
                               output.cold_restart, output.derivative_calls, output.factorizations,
                               bytes_of(&output.certificate, sizeof output.certificate),
                               bytes_of(output.seconds, sizeof output.seconds),
                               bytes_of(call.history, call.recorded * sizeof *call.history));
    free(call.history);
    return result;
}

static PyObject *evaluate(PyObject *module, PyObject *arguments) {
    PyObject *model, *given[4], *wanted[3];
    solver_context context = {0};
    solver_call call = {.context = &context};
    const double *inputs[4];
    double *outputs[3];
    int which;
    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!i(OOOO)(OOO)", &PyDict_Type, &model, &which, given, given + 1, given + 2,
                          given + 3, wanted, wanted + 1, wanted + 2))
        return NULL;
    read_model(model, &context.model);
    for (int k = 0; k < 4; k++) inputs[k] = view_array(given[k]).data;
    for (int k = 0; k < 3; k++) outputs[k] = view_array(wanted[k]).data;
    if (PyErr_Occurred()) return NULL;
    call.thread = PyEval_SaveThread();
    evaluate_model(&call, which, inputs, outputs);
    PyEval_RestoreThread(call.thread);
    return call.failed ? NULL : Py_BuildValue("");
}

static int length(PyObject *integers) { return (int)(view_array(integers).bytes / sizeof(int)); }

static edge_list read_edges(PyObject *arrays) {
    return (edge_list){length(item(arrays, "place")), length(item(arrays, "first")), table(arrays, "first"),
                       table(arrays, "second"),       table(arrays, "place"),        table(arrays, "head"),
                       table(arrays, "next")};
}

static PyObject *panels(PyObject *module, PyObject *arrays) {
    const edge_list edges = read_edges(arrays);
    const panel_list found = {table(arrays, "start"), table(arrays, "heights"), table(arrays, "levels")};
    int *work = table(arrays, "work");
    (void)module;
    return PyErr_Occurred() ? NULL : PyLong_FromLong(find_panels(&edges, found, work));
}

static PyObject *panel_rows(PyObject *module, PyObject *arrays) {
    const edge_list edges = read_edges(arrays);
    const int count = length(item(arrays, "end")), *start = table(arrays, "start");
    int *end = table(arrays, "end"), *rows = table(arrays, "rows"), *work = table(arrays, "work");
    (void)module;
    if (PyErr_Occurred()) return NULL;
    list_panel_rows(&edges, count, start, end, rows, work);
    return Py_BuildValue("");
}

static PyMethodDef methods[] = {
    {"panels", panels, METH_O, "find_panels of elimination.c, on a dict of arrays."},
    {"panel_rows", panel_rows, METH_O, "list_panel_rows of elimination.c, on a dict of arrays."},
    {"measure", measure, METH_VARARGS, "The lengths of a problem's two work arrays."},
    {"prepare", prepare, METH_VARARGS, "Binds tables, settings, BLAS, memory and the model into a context."},
    {"evaluate", evaluate, METH_VARARGS, "Runs one pass of a model outside a solve. None fills the spare arguments."},
    {"solve", solve, METH_VARARGS, "Solves one instance in a context."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, 0, methods, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }
