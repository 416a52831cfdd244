/* A program behind CasADi's interface for external functions, with its two derivatives. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
#define READ_CLOCK() 0.

$program

/* A stretch of the state. One of size 0 ends a list of them, and one at -1 is left out. */
typedef struct { long offset, size; } stretch;
$tables

/* Each call borrows a state. All that one keeps from call to call is checked against the numbers before use. */
enum { SLOT_COUNT = 1024, CACHE_LINE = 64 };
static struct { char *buffer; int is_taken, is_solved; char rest_of_line[CACHE_LINE - 16]; } slots[SLOT_COUNT];
static int users;

static int take(int slot) {
  return !__atomic_load_n(&slots[slot].is_taken, __ATOMIC_RELAXED) && !__atomic_exchange_n(&slots[slot].is_taken, 1, __ATOMIC_ACQUIRE);
}

static void give_back(int slot) { __atomic_store_n(&slots[slot].is_taken, 0, __ATOMIC_RELEASE); }

static void count_users(int change) {
  if (__atomic_add_fetch(&users, change, __ATOMIC_ACQ_REL)) return;
  for (int slot = 0; slot < SLOT_COUNT; ++slot)
    if (take(slot)) free(slots[slot].buffer), slots[slot].buffer = 0, slots[slot].is_solved = 0, give_back(slot);
}

/* CasADi passes null for zeros. */
static void put(program_state *w, const stretch *s, const double *source) {
  if (s->offset < 0) return;
  if (source) memcpy((double *)w + s->offset, source, sizeof(double) * (size_t)s->size);
  else memset((double *)w + s->offset, 0, sizeof(double) * (size_t)s->size);
}

static void put_all(program_state *w, const stretch *s, const double **sources) {
  for (int i = 0; s[i].size; ++i) put(w, s + i, sources ? sources[i] : 0);
}

static void get_all(const program_state *w, const stretch *s, double **targets) {
  for (int i = 0; s[i].size; ++i)
    if (targets[i] && s[i].offset >= 0) memcpy(targets[i], (const double *)w + s[i].offset, sizeof(double) * (size_t)s[i].size);
}

/* Whether the state is that of a call with these arguments. The first is the controller's numbers. */
static int has_arguments(const program_state *w, const double **arg) {
  const double *number = arg[0];
  for (const stretch *s = inputs; s->size; ++s)
    if (!*++arg || memcmp((const double *)w + s->offset, *arg, sizeof(double) * (size_t)s->size)) return 0;
  for (const stretch *s = numbers; s->size; number += s++->size)
    if (memcmp((const double *)w + s->offset, number, sizeof(double) * (size_t)s->size)) return 0;
  return 1;
}

enum { VALUES, FORWARD, REVERSE };

static int evaluate(int mode, const double **arg, double **res) {
  int slot = 0;
  if (!arg[0]) return 1;
  while (!take(slot)) slot = (slot + 1) % SLOT_COUNT;
  if (!slots[slot].buffer) slots[slot].buffer = calloc(1, sizeof(program_state) + CACHE_LINE);
  if (!slots[slot].buffer) return give_back(slot), 1;
  program_state *const w = (program_state *)(slots[slot].buffer + -(size_t)slots[slot].buffer % CACHE_LINE);
  /* A Jacobian asks for many directions at one point. */
  if (mode == VALUES || !slots[slot].is_solved || !has_arguments(w, arg)) {
    const double *number = arg[0];
    for (const stretch *s = numbers; s->size; number += s++->size) put(w, s, number);
    put_all(w, inputs, arg + 1);
    values_program(w);
    slots[slot].is_solved = 1;
  }
  const double **const seeds = arg + 1 + ARGUMENT_COUNT + RESULT_COUNT;
  if (mode != VALUES) put_all(w, shadows, 0);
  if (mode == VALUES) get_all(w, outputs, res);
  if (mode == FORWARD) put_all(w, input_shadows, seeds + 1), forward_program(w), get_all(w, output_shadows, res);
  if (mode == REVERSE) put_all(w, output_shadows, seeds), reverse_program(w), get_all(w, input_shadows, res + 1);
  return give_back(slot), 0;
}

#define COUNT(array) (sizeof array / sizeof *array)
#define DEFINE(name, mode) \
  EXPORTED int name(const double **arg, double **res, long long *iw, double *work, int mem) { \
    return (void)iw, (void)work, (void)mem, evaluate(mode, arg, res); \
  } \
  EXPORTED long long name##_n_in(void) { return COUNT(mode##_IN); } \
  EXPORTED long long name##_n_out(void) { return COUNT(mode##_OUT); } \
  EXPORTED const long long *name##_sparsity_in(long long i) { return mode##_IN[i]; } \
  EXPORTED const long long *name##_sparsity_out(long long i) { return mode##_OUT[i]; } \
  EXPORTED void name##_incref(void) { count_users(1); } \
  EXPORTED void name##_decref(void) { count_users(-1); }

DEFINE(flexmpc_solver, VALUES)
DEFINE(fwd1_flexmpc_solver, FORWARD)
DEFINE(adj1_flexmpc_solver, REVERSE)
