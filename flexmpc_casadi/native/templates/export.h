/* A model predictive controller. It allocates nothing, has no global state, and needs only libm. */
#ifndef ${prefix}_INCLUDED
#define ${prefix}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${prefix}_STATES $n
#define ${prefix}_INPUTS $p
@outputs
#define ${prefix}_OUTPUTS $outputs
@end
@disturbances
#define ${prefix}_DISTURBANCES $disturbances
@end
#define ${prefix}_HORIZON $horizon
#define ${prefix}_MODES $mode_count
@preview

/* Of `modes`, the first PREVIEW must be the true ones. The rest is a guess, in which -1 holds the mode before. */
#define ${prefix}_PREVIEW $preview
@end

/* How the last solve ended. OPTIMAL, FEASIBLE and RELAXED come with a plan, and ITERATION_LIMIT may.
   A RELAXED plan only comes as near to the decrease as it can, and carries no guarantee. */
enum {
$statuses
};

/* All of a controller's memory. Give a large one static storage. The members are private. */
typedef struct {
  double memory[$size];
  unsigned long long k;
@nonlinear
  double steady_input[${prefix}_INPUTS];
@end
} ${prefix}_controller;

@state
/* Apply the first `steps` inputs, then solve again. */
typedef struct {
  double inputs[${prefix}_HORIZON][${prefix}_INPUTS];
  double states[${prefix}_HORIZON + 1][${prefix}_STATES];
  double cost;
  int steps, iterations;
} ${prefix}_plan;

@end
/* Call this first, and again to start afresh. */
void ${prefix}_init(${prefix}_controller *controller);

@state
/* One optimization instance at the state x and the step k.
     modes  the modes of the next HORIZON steps, or NULL for the built-in schedule
     x_ref  a set-point, or NULL for the origin or the operating point
   Returns 1 with a checked plan. Returns 0, and leaves `plan` as it was, if there is none. */
int ${prefix}_solve(${prefix}_controller *controller, const double *x, unsigned long long k,
                    const int *modes, const double *x_ref, ${prefix}_plan *plan);

/* The input u for this sample: plays the plan out, and solves when a new one is needed. It counts
   the steps by itself. Returns 1, or 0 and leaves u as it was. */
int ${prefix}_step(${prefix}_controller *controller, const double *x, const int *modes,
                   const double *x_ref, double *u);

@end
@tracking
/* The same, towards the outputs y_ref. */
int ${prefix}_track(${prefix}_controller *controller, const double *x, const int *modes,
                    const double *y_ref, double *u);

@end
@observer
/* The input u for this sample. It counts the steps by itself. Returns 1, or 0 and leaves u as it was.
     y      the measured outputs; NaN where one is missing
     modes  the modes of the next HORIZON steps, or NULL for the built-in schedule
     y_ref  the outputs to reach, or NULL for none */
int ${prefix}_step(${prefix}_controller *controller, const double *y, const int *modes,
                   const double *y_ref, double *u);

/* The state x, as estimated at the last sample. */
void ${prefix}_estimate(const ${prefix}_controller *controller, double *x);

/* Before a step: the input that the plant really got, if that was not the last u. At first it is 0. */
void ${prefix}_applied(${prefix}_controller *controller, const double *u);

@end
@outputs
/* Whether y_ref was out of reach for the plan in use, so that the nearest steady state stands in. */
int ${prefix}_target_limited(const ${prefix}_controller *controller);

@end
@nonlinear
/* The input that holds the plant at x_ref, for all later calls. At first it is that of the operating point, or 0.
   If x_ref is no equilibrium with it, the status is BAD_REFERENCE. */
void ${prefix}_set_steady_input(${prefix}_controller *controller, const double *u_ref);

@end
@disturbances
/* The measured disturbances for all later calls: `rows` rows of DISTURBANCES numbers, one for each step
   from that of the call on. The last row holds from there on. With NULL, and at first, there are none. */
void ${prefix}_set_disturbances(${prefix}_controller *controller, const double *d, int rows);

@end
@hindsight
/* Before each step but the first: the mode of the step before. Without it the step fails with BAD_MODES. */
void ${prefix}_set_last_mode(${prefix}_controller *controller, int mode);

@end
@preview
/* Whether the last call has revealed a mode outside the certified switching. Control goes on all the same. */
int ${prefix}_unexpected_mode(const ${prefix}_controller *controller);

@end
/* Whether the certificate's guarantee covers the plan in use. Where that holds only for some switching,
   it is 0 unless the modes come from the built-in schedule. */
int ${prefix}_certified(const ${prefix}_controller *controller);

/* The outcome of the last solve, from the list above. */
int ${prefix}_status(const ${prefix}_controller *controller);

#ifdef __cplusplus
}
#endif

#endif
