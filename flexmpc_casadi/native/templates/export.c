#include "$prefix.h"

#include <math.h>

#define READ_CLOCK() 0.

$program

enum { N = $n, P = $p, HORIZON = $horizon, PERIOD = $period };

typedef char registers_fit[sizeof(registers) == sizeof(((${prefix}_controller *)0)->memory) ? 1 : -1];

static const int schedule[] = {
$schedule
};

/* The problem's numbers, and for each stretch of them its place in memory and its length. */
static const double data[] = {
$data
};
static const long places[][2] = {
$places
};

void ${prefix}_init(${prefix}_controller *controller) {
  const double *next = data;
  for (unsigned long i = 0; i < sizeof controller->memory / sizeof(double); ++i) controller->memory[i] = 0;
  for (unsigned long stretch = 0; stretch < sizeof places / sizeof places[0]; ++stretch)
    for (long i = 0; i < places[stretch][1]; ++i) controller->memory[places[stretch][0] + i] = *next++;
  controller->k = 0;
}

static void announce(registers *w, const double *x, unsigned long long k, const int *modes, const double *x_ref) {
  const unsigned period = sizeof schedule / sizeof schedule[0], phase = (unsigned)(k % period);
  for (int i = 0; i < N; ++i) w->state[i] = x[i];
  for (unsigned j = 0; j < HORIZON; ++j)
    w->mode[j][0] = modes ? modes[j] : PERIOD > 0 ? schedule[(phase + j) % period] : -1;
  if (x_ref || w->tracking[0] != 0)
    for (int j = 0; j <= HORIZON; ++j) {
      for (int i = 0; i < N; ++i) w->x_ref[j][i] = x_ref ? x_ref[i] : 0;
      for (int i = 0; i < P; ++i) w->u_ref[j][i] = 0;
      $clear_rate
    }
  w->tracking[0] = x_ref != 0;
}

int ${prefix}_solve(${prefix}_controller *controller, const double *x, unsigned long long k,
                    const int *modes, const double *x_ref, ${prefix}_plan *plan) {
  registers *w = (registers *)controller->memory;
  announce(w, x, k, modes, x_ref);
  solve_program(w);
  if (w->ok[0] == 0) return 0;
  apply_plan_program(w);
  for (int j = 0; j < HORIZON; ++j)
    for (int i = 0; i < P; ++i) plan->inputs[j][i] = w->inputs[j][i];
  for (int j = 0; j <= HORIZON; ++j)
    for (int i = 0; i < N; ++i) plan->states[j][i] = w->states[j][i];
  plan->cost = w->cost[0];
  plan->steps = (int)w->steps[0];
  plan->iterations = (int)w->iterations[0];
  return 1;
}

int ${prefix}_step(${prefix}_controller *controller, const double *x, const int *modes,
                   const double *x_ref, double *u) {
  registers *w = (registers *)controller->memory;
  announce(w, x, controller->k++, modes, x_ref);
  review_program(w);
  if (w->due[0] != 0) {
    solve_program(w);
    if (w->ok[0] == 0) return 0;
  }
  advance_program(w);
  for (int i = 0; i < P; ++i) u[i] = w->input[i];
  return 1;
}

int ${prefix}_status(const ${prefix}_controller *controller) {
  return (int)((const registers *)controller->memory)->status[0];
}
