#include <math.h>
#include <string.h>

/* One step of one mode of a plant. It replaces x by the next state. */
#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
void move(double *x, const double *u, const double *numbers) {
  $statements
}
