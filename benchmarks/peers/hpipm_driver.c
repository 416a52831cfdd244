/* One of HPIPM's four solvers behind one interface, with a timer around the solve alone.
 *
 * FAMILY is ocp_qp, ocp_qcqp, dense_qp or dense_qcqp; IS_STAGED is 1 for the first two.
 */
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define PASTE(a, b, c) a##b##c
#define JOIN(a, b, c) PASTE(a, b, c)
#define HPIPM(suffix) JOIN(d_, FAMILY, suffix)
#define QUOTE(name) #name
#define HEADER(name) QUOTE(name)

#include HEADER(JOIN(hpipm_d_, FAMILY, _dim.h))
#include HEADER(JOIN(hpipm_d_, FAMILY, _sol.h))
#include HEADER(JOIN(hpipm_d_, FAMILY, _ipm.h))

#if IS_STAGED
#define AT(stage) stage,
#define LAST(stage) stage
#else
#define AT(stage)
#define LAST(stage)
#endif

enum { ALIGNMENT = 64, ALLOCATIONS = 5, PRIMAL_DUAL_START = 2 };

typedef struct {
  struct HPIPM(_dim) sizes;
  struct HPIPM() problem;
  struct HPIPM(_sol) solution;
  struct HPIPM(_ipm_arg) options;
  struct HPIPM(_ipm_ws) workspace;
  void *memory[ALLOCATIONS];
} Solver;

/* A vector of one stage, in the caller's memory. */
typedef struct {
  char *name;
  int stage;
  double *values;
} Field;

static void *allocate(Solver *solver, int place, size_t bytes) {
  bytes = (bytes / ALIGNMENT + 1) * ALIGNMENT;
  free(solver->memory[place]);
  return solver->memory[place] = memset(aligned_alloc(ALIGNMENT, bytes), 0, bytes);
}

Solver *create(int last_stage) {
  Solver *s = calloc(1, sizeof *s);
  HPIPM(_dim_create)(AT(last_stage) &s->sizes, allocate(s, 0, HPIPM(_dim_memsize)(LAST(last_stage))));
  return s;
}

void set_size(Solver *s, char *name, int stage, int size) { HPIPM(_dim_set)(name, AT(stage) size, &s->sizes); }

void fix_sizes(Solver *s) {
  HPIPM(_create)(&s->sizes, &s->problem, allocate(s, 1, HPIPM(_memsize)(&s->sizes)));
  HPIPM(_sol_create)(&s->sizes, &s->solution, allocate(s, 2, HPIPM(_sol_memsize)(&s->sizes)));
  HPIPM(_ipm_arg_create)(&s->sizes, &s->options, allocate(s, 3, HPIPM(_ipm_arg_memsize)(&s->sizes)));
}

void set_data(Solver *s, char *name, int stage, void *values) {
  HPIPM(_set)(name, AT(stage) values, &s->problem);
}

/* The QCQP solvers have no setter for the start of the slacks. */
void set_mode(Solver *s, int mode, int slack_start) {
  HPIPM(_ipm_arg_set_default)(mode, &s->options);
  s->options.t0_init = slack_start;
}

void set_option(Solver *s, char *name, void *value) { HPIPM(_ipm_arg_set)(name, value, &s->options); }

void fix_options(Solver *s) {
  size_t bytes = HPIPM(_ipm_ws_memsize)(&s->sizes, &s->options);
  HPIPM(_ipm_ws_create)(&s->sizes, &s->options, &s->workspace, allocate(s, 4, bytes));
}

/* The staged QCQP solver sets the slacks of quadratic constraints only in its default start. */
static void clear_start(Solver *s) {
#if IS_STAGED
  for (int stage = 0; stage <= s->sizes.N; stage++)
    for (int row = 0; row < s->solution.t[stage].m; row++) {
      s->solution.t[stage].pa[row] = 1;
      s->solution.lam[stage].pa[row] = s->options.mu0;
    }
#endif
}

/* Each list ends with a field without a name. Returns the seconds taken. */
double solve(Solver *s, const Field *given, const Field *wanted, int warm_start, int *iterations) {
  struct timespec start, end;
  for (; given->name; given++) set_data(s, given->name, given->stage, given->values);
  if (warm_start < PRIMAL_DUAL_START) clear_start(s);
  HPIPM(_ipm_arg_set_warm_start)(&warm_start, &s->options);
  clock_gettime(CLOCK_MONOTONIC, &start);
  HPIPM(_ipm_solve)(&s->problem, &s->solution, &s->options, &s->workspace);
  clock_gettime(CLOCK_MONOTONIC, &end);
  HPIPM(_ipm_get_iter)(&s->workspace, iterations);
  for (; wanted->name; wanted++) {
#if IS_STAGED
    HPIPM(_sol_get)(wanted->name, wanted->stage, &s->solution, wanted->values);
#else
    HPIPM(_sol_get_v)(&s->solution, wanted->values);
#endif
  }
  return (double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec);
}

void destroy(Solver *s) {
  for (int place = 0; place < ALLOCATIONS; place++) free(s->memory[place]);
  free(s);
}
