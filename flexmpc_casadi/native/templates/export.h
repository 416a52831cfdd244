/* A model predictive controller. It allocates nothing, has no global state, and needs only libm. */
#ifndef ${prefix}_INCLUDED
#define ${prefix}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${prefix}_STATES $n
#define ${prefix}_INPUTS $p
#define ${prefix}_HORIZON $horizon
#define ${prefix}_MODES $mode_count

/* How the last solve ended. OPTIMAL, FEASIBLE and RELAXED come with a plan, and ITERATION_LIMIT may.
   A RELAXED plan only comes as near to the decrease as it can, and carries no guarantee. */
enum {
$statuses
};

/* All of a controller's memory. Give a large one static storage. The members are private. */
typedef struct {
  double memory[$size];
  unsigned long long k;
} ${prefix}_controller;

/* Apply the first `steps` inputs, then solve again. */
typedef struct {
  double inputs[${prefix}_HORIZON][${prefix}_INPUTS];
  double states[${prefix}_HORIZON + 1][${prefix}_STATES];
  double cost;
  int steps, iterations;
} ${prefix}_plan;

/* Call this first, and again to start afresh. */
void ${prefix}_init(${prefix}_controller *controller);

/* One optimization instance at the state x and the step k.
     modes  the modes of the next HORIZON steps, or NULL for the built-in schedule
     x_ref  a set-point, or NULL for the origin
   Returns 1 with a checked plan. Returns 0, and leaves `plan` as it was, if there is none. */
int ${prefix}_solve(${prefix}_controller *controller, const double *x, unsigned long long k,
                    const int *modes, const double *x_ref, ${prefix}_plan *plan);

/* The input u for this sample: plays the plan out, and solves when a new one is needed. It counts
   the steps by itself. Returns 1, or 0 and leaves u as it was. */
int ${prefix}_step(${prefix}_controller *controller, const double *x, const int *modes,
                   const double *x_ref, double *u);

/* The outcome of the last solve, from the list above. */
int ${prefix}_status(const ${prefix}_controller *controller);

#ifdef __cplusplus
}
#endif

#endif
