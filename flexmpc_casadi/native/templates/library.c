#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
/* Declared here, since the macros of windows.h would clash with the program's names. */
__declspec(dllimport) int __stdcall QueryPerformanceCounter(int64_t *ticks);
__declspec(dllimport) int __stdcall QueryPerformanceFrequency(int64_t *ticks_per_second);

static double seconds(void) {
  int64_t ticks, ticks_per_second;
  QueryPerformanceCounter(&ticks);
  QueryPerformanceFrequency(&ticks_per_second);
  return (double)ticks / (double)ticks_per_second;
}
#else
#include <time.h>
#define EXPORTED __attribute__((visibility("default")))

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif
#define READ_CLOCK() seconds()

$program

$entries

/* Moves `count` pieces of `size` doubles between the state and row `step` of an outside array. */
typedef struct {
  double *array;
  int64_t offset, size, count, step_stride, piece_stride;
} channel;

static void feed(program_state *w, const channel *c, int64_t step) {
  for (int64_t i = 0; i < c->count; ++i)
    memcpy((double *)w + c->offset + i * c->size, c->array + step * c->step_stride + i * c->piece_stride,
           sizeof(double) * (size_t)c->size);
}

static void record(const program_state *w, const channel *c, int64_t step) {
  memcpy(c->array + step * c->step_stride, (const double *)w + c->offset, sizeof(double) * (size_t)c->size);
}

/* One step of a plant that is compiled by itself, from plant.c. */
typedef struct {
  void (*move)(double *x, const double *u, const double *numbers);
  const double *numbers;
} plant_step;

static void move_plant_by(program_state *w, const plant_step *plant) {
  double *x = w->linear_plant.state;
  plant->move(x, w->playback.last_input, plant->numbers);
  for (size_t i = 0; i < sizeof w->linear_plant.state / sizeof *x; ++i) x[i] += w->linear_plant.disturbance[i];
}

/* Runs the steps from `step` up to `end` and returns the first that it did not finish. It stops
   early at a sample that has a request for Python, and also after `patience`
   seconds, so that Python can see a Ctrl-C. `plant` has an entry for each step, or is null for the
   program's linear plant. */
EXPORTED int64_t closed_loop(program_state *w, int64_t step, int64_t end, double patience, const plant_step *plant,
                             const channel *feeds, int64_t feed_count, const channel *records, int64_t record_count) {
  const double deadline = seconds() + patience;
  for (; step < end; ++step) {
    for (int64_t i = 0; i < feed_count; ++i) feed(w, feeds + i, step);
    measure_plant_program(w);
    sample_program(w);
    if (w->flow.exit[0] != 0) return step;
    if (plant) move_plant_by(w, plant + step);
    else move_plant_program(w);
    for (int64_t i = 0; i < record_count; ++i) record(w, records + i, step);
    if (w->stopwatch.stop[0] > deadline) return step + 1;
  }
  return step;
}

$builtins
