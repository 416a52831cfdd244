/* What the dual method caches between solves: the feedback and the ADC's eigenvectors.
   Each is worked out when it is first needed, and depends only on the problem's numbers and the modes.
   So what has been cached never changes a result. The package `dual_active_set` defines the fields and the sweeps. */
#define BYTES(count) (sizeof(double) * (size_t)(count))
enum { ALL_ROWS = STAGE_COUNT * ROW_STRIDE };

/* Whether these modes are likely to come again. */
HELPER int modes_recur(const program_state *w) {
  const double *const modes = (const double *)w->parameters.mode, phase = w->parameters.phase[0];
  if (MODES_ARE_GUESSED || (phase > 0 && phase < PLACE_COUNT)) return 1;
  for (int period = 1; period < PLACE_COUNT && 2 * period < STAGE_COUNT; ++period)
    if (!differ(STAGE_COUNT - 1 - period, modes, modes + period)) return 1;
  return 0;
}

/* The place that has these modes, or else the one that has waited longest. Place 0 is for modes that pass. */
HELPER int find_place(const program_state *w) {
  int oldest = 1;
  if (PLACE_COUNT == 1 || !modes_recur(w)) return 0;
  for (int place = 1; place < PLACE_COUNT; ++place) {
    if (!differ(STAGE_COUNT, w->factor_cache.modes + place * STAGE_COUNT, (const double *)w->parameters.mode)) return place;
    if (w->factor_cache.stamps[place] < w->factor_cache.stamps[oldest]) oldest = place;
  }
  return oldest;
}

/* Brings the feedback for these modes into w->feedback. Returns whether it is sound. */
static int recall_feedback(program_state *w) {
  const int place = (int)w->work.place[0];
  double *const stamp = w->factor_cache.stamps + place, *const modes = w->factor_cache.modes + place * STAGE_COUNT;
  double *const feedback = w->factor_cache.feedback + place * (sizeof w->feedback / sizeof(double));
  const double *const numbers = (const double *)w->problem_data.A;
  const int count = (int)((const double *)w->problem_data.weight - numbers) + STAGE_COUNT;
  if (differ(count, w->factor_cache.numbers, numbers)) {
    memcpy(w->factor_cache.numbers, numbers, BYTES(count));
    memset(w->factor_cache.stamps, 0, sizeof w->factor_cache.stamps);
  }
  if (*stamp == 0 || (MODE_COUNT > 1 && differ(STAGE_COUNT, modes, (const double *)w->parameters.mode))) {
    find_feedback(w);
    *stamp = ++w->factor_cache.last_stamp[0];
    memcpy(modes, w->parameters.mode, BYTES(STAGE_COUNT));
    if (PLACE_COUNT > 1) memcpy(feedback, &w->feedback, sizeof w->feedback);
  } else if (PLACE_COUNT > 1 && *stamp != w->factor_cache.stamp_in_use[0]) {
    memcpy(&w->feedback, feedback, sizeof w->feedback);
  }
  w->factor_cache.stamp_in_use[0] = *stamp;
  return w->feedback.is_sound[0] != 0;
}

/* The gradient in y of the forces in w->sweeps. */
static void take_gradient(program_state *w, double *gradient) {
  find_gradient(w);
  memcpy(gradient, w->sweeps.gradient, BYTES(FREEDOM));
  memset(gradient + FREEDOM, 0, BYTES(WIDTH - FREEDOM));
}

/* For each entry of z_0, the gradients of the ADC's average at y = 0: in the basis, and in z_0. */
HELPER void find_start_terms(program_state *w, int size, const double *vectors, double *terms) {
  const int stride = padded(size);
  for (int i = 0; i < Z_COUNT; ++i, terms += stride + padded(Z_COUNT)) {
    memset(w->sweeps.z, 0, sizeof w->sweeps.z), memset(terms, 0, BYTES(stride + padded(Z_COUNT)));
    w->sweeps.z[i] = 1;
    respond_to_start(w), weigh(w), take_gradient(w, w->work.direction);
    project(size, vectors, stride, stride, w->work.direction, terms);
    memcpy(terms + stride, w->sweeps.z, sizeof w->sweeps.z);
  }
}

/* The eigenvalues of the ADC's Hessian in the first `size` entries of y, its eigenvectors, and those terms;
   null if this start of a cycle has no space. Working them out overwrites the last rollout. */
HELPER const double *recall_basis(program_state *w, int size) {
  const int stride = padded(size), length = (size + 1) * stride + Z_COUNT * (stride + padded(Z_COUNT));
  const double start = w->condensed.age[0] * PLACE_COUNT + w->work.place[0];
  if (MODE_COUNT > 1 && w->work.place[0] == 0) return 0;
  if (!(start >= 0 && start < START_COUNT && (start + 1) * length <= BASIS_CAPACITY && size <= MOST_WORKING)) return 0;
  double *const basis = w->factor_cache.bases + (int)start * length, *const hessian = w->work.ortho;
  if (w->factor_cache.basis_tags[(int)start] != w->factor_cache.stamp_in_use[0]) {
    memset(w->sweeps.y, 0, sizeof w->sweeps.y);
    for (int i = 0; i < size; ++i) {
      ((double *)w->sweeps.y)[i] = 1;
      respond(w), weigh(w);
      ((double *)w->sweeps.y)[i] = 0;
      take_gradient(w, w->work.direction);
      memset(w->work.direction + size, 0, BYTES(stride - size));
      memcpy(hessian + i * stride, w->work.direction, BYTES(stride));
    }
    diagonalise(size, stride, hessian, basis + stride, basis, w->work.direction);
    find_start_terms(w, size, basis + stride, basis + (size + 1) * stride);
    w->factor_cache.basis_tags[(int)start] = w->factor_cache.stamp_in_use[0];
  }
  return basis;
}
