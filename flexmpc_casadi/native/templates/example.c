/* The closed loop on the controller's own model. Prints k, the state and the input of each step.
   Usage: ${prefix}_example [steps [x1 x2 ...]] */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "$prefix.h"

enum { N = ${prefix}_STATES, P = ${prefix}_INPUTS, PERIOD = $example_period };

/* Where the model rests. */
static const double rest[N] = {
$rest_state
};

@linear
/* [A B] of each mode, row by row. */
static const double model[] = {
$model
};

static void move(int mode, double *x, const double *u) {
  double next[N] = {0};
  for (int i = 0; i < N; ++i)
    for (int j = 0; j < N + P; ++j) next[i] += model[(mode * N + i) * (N + P) + j] * (j < N ? x[j] : u[j - N]);
  for (int i = 0; i < N; ++i) x[i] = next[i];
}
@end
@nonlinear
static void move(int mode, double *x, const double *u) {
  (void)u;
  switch (mode) {
$model
  }
}
@end

@observer
/* C of each mode, row by row. */
static const double sensors[] = {
$sensors
};
@end
static const int schedule[PERIOD] = {
$example_schedule
};

static ${prefix}_controller controller;

int main(int argc, char **argv) {
  if (argc > 2 && argc != 2 + N) {
    fprintf(stderr, "usage: %s [steps [%d numbers for the initial state]]\n", argv[0], N);
    return 2;
  }
  const int steps = argc > 1 ? atoi(argv[1]) : 50;
  double x[N], u[P];
  for (int i = 0; i < N; ++i) x[i] = argc > 2 ? atof(argv[2 + i]) : rest[i] + 0.01;

  ${prefix}_init(&controller);
  for (int k = 0; k < steps; ++k) {
    int modes[${prefix}_HORIZON];
    for (int j = 0; j < ${prefix}_HORIZON; ++j) modes[j] = schedule[(k + j) % PERIOD];
@hindsight
    if (k > 0) ${prefix}_set_last_mode(&controller, schedule[(k - 1) % PERIOD]);
@end
@state
    if (!${prefix}_step(&controller, x, modes, NULL, u)) {
@end
@observer
    double y[${prefix}_OUTPUTS] = {0};
    for (int i = 0; i < ${prefix}_OUTPUTS; ++i)
      for (int j = 0; j < N; ++j) y[i] += sensors[(modes[0] * ${prefix}_OUTPUTS + i) * N + j] * x[j];
    if (!${prefix}_step(&controller, y, modes, NULL, u)) {
@end
      fprintf(stderr, "no input at k = %d: status %d\n", k, ${prefix}_status(&controller));
      return 1;
    }
    printf("%d", k);
    for (int i = 0; i < N; ++i) printf(" %.17g", x[i]);
    for (int i = 0; i < P; ++i) printf(" %.17g", u[i]);
    printf("\n");
    move(modes[0], x, u);
  }
  return 0;
}
