#include "$prefix.h"

#include <math.h>
#include <string.h>

/* GCC 12 rewrites some loops to count from address 0, then takes that for a null pointer and drops the call. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-delete-null-pointer-checks")
#endif

#define READ_CLOCK() 0.

$program

enum { N = $n, P = $p, HORIZON = $horizon, PERIOD = $period };

typedef char state_fits[sizeof(program_state) == sizeof(((${prefix}_controller *)0)->memory) ? 1 : -1];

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

@nonlinear
/* The operating point, if the model has one. */
enum { HAS_REST = $has_rest };
static const double rest_state[] = {
$rest_state
};
static const double rest_input[] = {
$rest_input
};

void ${prefix}_set_steady_input(${prefix}_controller *controller, const double *u_ref) {
  for (int i = 0; i < P; ++i) controller->steady_input[i] = u_ref[i];
}

@end
void ${prefix}_init(${prefix}_controller *controller) {
  const double *next = data;
  for (unsigned long i = 0; i < sizeof controller->memory / sizeof(double); ++i) controller->memory[i] = 0;
  for (unsigned long stretch = 0; stretch < sizeof places / sizeof places[0]; ++stretch)
    for (long i = 0; i < places[stretch][1]; ++i) controller->memory[places[stretch][0] + i] = *next++;
  controller->k = 0;
@nonlinear
  ${prefix}_set_steady_input(controller, rest_input);
@end
}

/* `measured` is the state, or what the observer gets. */
static void announce(${prefix}_controller *controller, const double *measured, unsigned long long k,
                     const int *modes, const double *x_ref, const double *y_ref) {
  program_state *w = (program_state *)controller->memory;
  const unsigned period = sizeof schedule / sizeof schedule[0], phase = (unsigned)(k % period);
@state
  for (int i = 0; i < N; ++i) w->arguments.state[i] = measured[i];
@end
@observer
  for (int i = 0; i < ${prefix}_OUTPUTS; ++i) w->arguments.measurement[i] = measured[i];
@end
  for (unsigned j = 0; j < HORIZON; ++j)
    w->arguments.mode[j][0] = modes ? modes[j] : PERIOD > 0 ? schedule[(phase + j) % period] : -1;
  w->arguments.phase[0] = modes ? 0 : phase + 1;
@nonlinear
  for (int j = 0; j <= HORIZON; ++j)
    for (int i = 0; i < P; ++i) w->arguments.u_ref[j][i] = x_ref ? controller->steady_input[i] : rest_input[i];
  if (!x_ref && HAS_REST != 0) x_ref = rest_state;
  w->arguments.has_u_ref[0] = x_ref != 0;
@end
  w->arguments.has_x_ref[0] = x_ref != 0;
  for (int j = 0; x_ref && j <= HORIZON; ++j)
    for (int i = 0; i < N; ++i) w->arguments.x_ref[j][i] = x_ref[i];
  w->arguments.has_y_ref[0] = y_ref != 0;
@outputs
  for (int j = 0; y_ref && j <= HORIZON; ++j)
    for (int i = 0; i < ${prefix}_OUTPUTS; ++i) w->arguments.y_ref[j][i] = y_ref[i];
@end
}

static int sample(${prefix}_controller *controller, const double *measured, const int *modes,
                  const double *x_ref, const double *y_ref, double *u) {
  program_state *w = (program_state *)controller->memory;
  announce(controller, measured, controller->k++, modes, x_ref, y_ref);
  sample_program(w);
@hindsight
  w->arguments.last_mode[0] = 0;
@end
  if (w->outcome.ok[0] == 0) return 0;
  for (int i = 0; i < P; ++i) u[i] = w->playback.last_input[i];
  return 1;
}

@state
int ${prefix}_solve(${prefix}_controller *controller, const double *x, unsigned long long k,
                    const int *modes, const double *x_ref, ${prefix}_plan *plan) {
  program_state *w = (program_state *)controller->memory;
  announce(controller, x, k, modes, x_ref, 0);
  solve_program(w);
@end
@alone_hindsight
  w->arguments.last_mode[0] = 0;
@end
@state
  if (w->outcome.ok[0] == 0) return 0;
  for (int j = 0; j < HORIZON; ++j)
    for (int i = 0; i < P; ++i) plan->inputs[j][i] = w->outcome.inputs[j][i];
  for (int j = 0; j <= HORIZON; ++j)
    for (int i = 0; i < N; ++i) plan->states[j][i] = w->outcome.states[j][i];
  plan->cost = w->outcome.cost[0];
  plan->steps = (int)w->outcome.steps[0];
  plan->iterations = (int)w->outcome.iterations[0];
  return 1;
}

int ${prefix}_step(${prefix}_controller *controller, const double *x, const int *modes,
                   const double *x_ref, double *u) {
  return sample(controller, x, modes, x_ref, 0, u);
}

@end
@tracking
int ${prefix}_track(${prefix}_controller *controller, const double *x, const int *modes,
                    const double *y_ref, double *u) {
  return sample(controller, x, modes, 0, y_ref, u);
}

@end
@observer
int ${prefix}_step(${prefix}_controller *controller, const double *y, const int *modes,
                   const double *y_ref, double *u) {
  return sample(controller, y, modes, 0, y_ref, u);
}

void ${prefix}_estimate(const ${prefix}_controller *controller, double *x) {
  for (int i = 0; i < N; ++i) x[i] = ((const program_state *)controller->memory)->estimate.z[i];
}

void ${prefix}_applied(${prefix}_controller *controller, const double *u) {
  for (int i = 0; i < P; ++i) ((program_state *)controller->memory)->playback.last_input[i] = u[i];
}

@end
@outputs
int ${prefix}_target_limited(const ${prefix}_controller *controller) {
  return ((const program_state *)controller->memory)->outcome.is_limited[0] != 0;
}

@end
@disturbances
void ${prefix}_set_disturbances(${prefix}_controller *controller, const double *d, int rows) {
  program_state *w = (program_state *)controller->memory;
  const int last = (rows < HORIZON ? rows : (int)HORIZON) - 1;
  w->arguments.has_d[0] = d != 0 && rows > 0;
  for (int j = 0; d && rows > 0 && j <= HORIZON; ++j)
    for (int i = 0; i < ${prefix}_DISTURBANCES; ++i)
      w->arguments.d[j][i] = d[(j < last ? j : last) * ${prefix}_DISTURBANCES + i];
}

@end
@hindsight
void ${prefix}_set_last_mode(${prefix}_controller *controller, int mode) {
  ((program_state *)controller->memory)->arguments.last_mode[0] = mode + 1.;
}

@end
@preview
int ${prefix}_unexpected_mode(const ${prefix}_controller *controller) {
  return ((const program_state *)controller->memory)->information_state.is_unexpected[0] != 0;
}

@end
int ${prefix}_certified(const ${prefix}_controller *controller) {
  const program_state *w = (const program_state *)controller->memory;
@some_switching
  if (w->parameters.phase[0] == 0) return 0;
@end
  return w->outcome.ok[0] != 0 && w->outcome.reason[0] == 0;
}

int ${prefix}_status(const ${prefix}_controller *controller) {
  return (int)((const program_state *)controller->memory)->outcome.status[0];
}
