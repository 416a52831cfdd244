/* The working set: the rows that are at their limits, in Goldfarb and Idnani's dual method. For a multiplier mu,

     minimise  sum_i (1 + mu values_i) y_i^2 / 2 + (linear + mu slope)' y
     subject to  offset_r + normal_r' y <= 0  with a dual from 0 to the row's cap.

   In y / stretch the Hessian is the identity. There Q = normals S is an orthonormal basis of the working rows.
   S need not be triangular, so a row leaves by one reflection, and no step waits for a substitution. A soft
   row whose dual is at its cap is not in the set, but part of `linear`. */
enum { SLACK, WORKING, CAPPED };
enum { EFFORT_OF_A_STEP = 600, NO_ROW = -1, S_STRIDE = (MOST_WORKING + PADDING) / PADDING * PADDING };

typedef struct {
  int count;           /* the rows in the set */
  int span;            /* no working normal has entries beyond this */
  int turned;          /* the first entries of y that are in the ADC's basis, or 0 */
  const double *basis;
  double mu, average;  /* the ADC's multiplier, and its average at y = 0 */
  double cancelled;    /* the size of the terms that have cancelled in that */
  double effort;       /* spent so far, in about the time of one product */
  int row[MOST_WORKING + 1];
} working_set;

#define NORMAL(i) (w->work.normals + (i) * WIDTH)
#define ORTHO(i) (w->work.ortho + (i) * WIDTH)
#define COLUMN(i) (w->work.mix + (i) * S_STRIDE)
#define STATE(index) ((double *)w->active_rows.state)[index]
#define CAP(index) (SOFT_COUNT ? ((const double *)w->sweeps.cap)[index] : HUGE_VAL)

/* From the stages' coordinates into those of the method. */
SHARED void turn_into_basis(const working_set *set, const double *source, double *target) {
  const int stride = padded(set->turned);
  copy(WIDTH, source, target);
  if (HAS_ADC) project(set->turned, set->basis + stride, stride, stride, source, target);
}

/* A row depends only on the inputs up to its own stage. */
HELPER int length_of(const working_set *set, int index) {
  const int own = (index / ROW_STRIDE + 1) * INPUT_COUNT, length = padded(own > set->turned ? own : set->turned);
  return length < WIDTH ? length : WIDTH;
}

HELPER double excess_of(const program_state *w, const working_set *set, int i) {
  return w->work.offsets[set->row[i]] + dot(length_of(set, set->row[i]), NORMAL(i), w->work.y);
}

/* The gradient of row `index` in the method's coordinates. It is cached, like the feedback that it depends on. */
SHARED const double *recall_normal(program_state *w, const working_set *set, int index) {
  const int table = (int)w->work.place[0] + (set->turned ? PLACE_COUNT : 0), entry = (table * ALL_ROWS + index) % NORMAL_COUNT;
  const double tag = (w->factor_cache.stamp_in_use[0] * ALL_ROWS + index) * STAGE_COUNT + (set->turned ? w->condensed.age[0] + 1 : 0);
  if (w->factor_cache.normal_tags[entry] != tag) {
    ((double *)w->sweeps.row_force)[index] = 1;
    force_rows(w);
    ((double *)w->sweeps.row_force)[index] = 0;
    take_gradient(w, w->work.gradient), turn_into_basis(set, w->work.gradient, w->factor_cache.normals + entry * WIDTH);
    w->factor_cache.normal_tags[entry] = tag;
  }
  return w->factor_cache.normals + entry * WIDTH;
}

/* Row `index` becomes the candidate, which stands behind the working ones. */
HELPER void nominate(program_state *w, working_set *set, int index) {
  set->row[set->count] = index;
  copy(WIDTH, recall_normal(w, set, index), NORMAL(set->count));
}

/* Splits the candidate into its `parts` along Q and a rest. Returns the rest's squared length, and in `noise`
   the value below which the candidate depends on the working rows. */
SHARED double split_candidate(program_state *w, working_set *set, double *noise) {
  const int k = set->count, length = length_of(set, set->row[k]);
  double *const rest = ORTHO(k);
  for (int i = 0; i < WIDTH; i += LANES) AT(rest, i) = OF(w->work.stretch, i) * OF(NORMAL(k), i);
  const double size = dot(length, rest, rest);
  if (length > set->span) set->span = length;
  *noise = 1e-20 * size, set->effort += EFFORT_OF_A_STEP + 2 * k * set->span;
  return orthogonalise(k, ORTHO(0), WIDTH, set->span, size, rest, w->work.parts, w->work.rates);
}

/* rates = S parts: the duals that make the same force as these multiples of Q. */
HELPER void find_rates(program_state *w, int count) {
  fill(padded(count + 1), 0, w->work.rates);
  combine(count, COLUMN(0), S_STRIDE, padded(count), 1, w->work.parts, w->work.rates);
}

/* After `find_rates` for the candidate's parts. */
SHARED void add_candidate(program_state *w, working_set *set, double rest) {
  const int k = set->count++;
  const double inverse = 1 / sqrt(rest);
  for (int j = 0; k % PADDING == 0 && j < k; ++j) fill(PADDING, 0, COLUMN(j) + k);
  for (int i = 0; i < padded(k + 1); i += LANES) AT(COLUMN(k), i) = -inverse * OF(w->work.rates, i);
  COLUMN(k)[k] = inverse;
  rescale(set->span, inverse, ORTHO(k));
  STATE(set->row[k]) = WORKING;
}

/* Drops row i, to its cap or to a dual of 0. It may be the candidate. */
HELPER void drop_row(program_state *w, working_set *set, int i, int to_cap) {
  const int index = set->row[i];
  STATE(index) = to_cap ? CAPPED : SLACK;
  if (SOFT_COUNT && to_cap) add_multiple(WIDTH, CAP(index), NORMAL(i), w->work.linear);
}

/* Takes working row i out, and puts the last in its place. Q is reflected so that only its last vector needs
   row i; that vector then lies just behind the others. */
SHARED void close_gap(program_state *w, working_set *set, int i) {
  const int count = set->count, last = --set->count, length = padded(count);
  double *const mirror = w->work.mirror, *const image = w->work.direction;
  fill(length, 0, mirror), set->effort += EFFORT_OF_A_STEP + 3 * count * (set->span + count);
  for (int j = 0; j < count; ++j) mirror[j] = COLUMN(j)[i];
  const double norm = sqrt(dot(length, mirror, mirror)), factor = -1 / (norm * (norm + fabs(mirror[last])));
  mirror[last] += mirror[last] < 0 ? -norm : norm;
  reflect(count, ORTHO(0), WIDTH, set->span, factor, mirror, image);
  reflect(count, COLUMN(0), S_STRIDE, length, factor, mirror, w->work.spare);
  double along = 0;
  for (int j = 0; j < count; ++j) along += mirror[j] * w->work.parts[j];
  for (int j = 0; j < count; ++j) w->work.parts[j] += factor * along * mirror[j];
  for (int j = 0; j < last; ++j) COLUMN(j)[i] = COLUMN(j)[last], COLUMN(j)[last] = 0;
  set->row[i] = set->row[last], w->work.duals[i] = w->work.duals[last];
  copy(WIDTH, NORMAL(last), NORMAL(i));
}

/* y -= factor * stretch * direction */
HELPER void move_back(program_state *w, int length, double factor, const double *direction) {
  for (int i = 0; i < length; i += LANES) AT(w->work.y, i) -= factor * OF(w->work.stretch, i) * OF(direction, i);
}

/* The shortest step that puts all working rows on their limits. */
SHARED void meet_working_set(program_state *w, const working_set *set) {
  double *const misses = w->work.spare, *const step = w->work.direction;
  const int count = set->count;
  fill(padded(count), 0, misses), fill(set->span, 0, step);
  project(count, NORMAL(0), WIDTH, set->span, w->work.y, misses);
  for (int j = 0; j < count; ++j) misses[j] += w->work.offsets[set->row[j]];
  project(count, COLUMN(0), S_STRIDE, padded(count), misses, w->work.parts);
  combine(count, ORTHO(0), WIDTH, set->span, 1, w->work.parts, step);
  move_back(w, set->span, 1, step);
  combine(count, COLUMN(0), S_STRIDE, padded(count), 1, w->work.parts, w->work.duals);
}

/* Finds Q and S from the start, for the present multiplier. Rows that depend on earlier ones are dropped. */
SHARED void factor_rows(program_state *w, working_set *set) {
  for (int i = 0; HAS_ADC && i < set->turned; i += LANES) AT(w->work.stretch, i) = 1 / sqrt_each(1 + set->mu * OF(w->work.values, i));
  const int listed = ROW_COUNT ? set->count : 0;
  set->count = set->span = 0;
  for (int i = 0; i < listed; ++i) {
    double noise;
    if (i > set->count) set->row[set->count] = set->row[i], copy(WIDTH, NORMAL(i), NORMAL(set->count));
    const double rest = split_candidate(w, set, &noise);
    if (rest > 1e6 * noise) find_rates(w, set->count), add_candidate(w, set, rest);
    else drop_row(w, set, set->count, 0);
  }
}

/* The optimum with the working rows at their limits, whatever their duals. */
HELPER void solve_on_working_set(program_state *w, const working_set *set) {
  for (int i = 0; i < WIDTH; i += LANES)
    AT(w->work.y, i) = -square_each(OF(w->work.stretch, i)) * (OF(w->work.linear, i) + set->mu * OF(w->work.slope, i));
  if (ROW_COUNT && set->count) fill(padded(set->count), 0, w->work.duals), meet_working_set(w, set);
}

/* Drops rows until all duals are in range. */
SHARED void solve_in_range(program_state *w, working_set *set) {
  for (int is_settled = 0; !is_settled;) {
    solve_on_working_set(w, set);
    is_settled = 1;
    for (int i = ROW_COUNT ? set->count - 1 : -1; i >= 0; --i) {
      const int to_cap = w->work.duals[i] > CAP(set->row[i]);
      if (to_cap || w->work.duals[i] < 0) drop_row(w, set, i, to_cap), close_gap(w, set, i), is_settled = 0;
    }
  }
}

HELPER void settle(program_state *w, working_set *set) { factor_rows(w, set), solve_in_range(w, set); }

/* Moves the candidate's dual until its `excess` is gone, or that dual is at the other end of its range.
   A working row whose dual leaves its range on the way is dropped. Returns 0 if there is no solution, or the set is full. */
SHARED int enforce(program_state *w, working_set *set, double excess) {
  const int index = set->row[set->count], was_capped = SOFT_COUNT && STATE(index) == CAPPED;
  const double sign = was_capped ? -1 : 1, cap = CAP(index);
  double *const duals = w->work.duals, *const rates = w->work.rates, noise, moved = 0;
  if (was_capped) add_multiple(WIDTH, -cap, NORMAL(set->count), w->work.linear);
  double rest = split_candidate(w, set, &noise);
  for (;;) {
    const int k = set->count, is_free = rest > noise && k < FREEDOM;
    find_rates(w, k);
    double step = is_free ? sign * excess / rest : HUGE_VAL;
    int blocker = NO_ROW;
    if (cap - moved < step) step = cap - moved, blocker = k;
    for (int i = 0; i < k; ++i) {
      const double fall = sign * rates[i], slack = fall > 0 ? duals[i] : CAP(set->row[i]) - duals[i];
      if (larger(slack, 0) < step * fabs(fall)) step = larger(slack, 0) / fabs(fall), blocker = i;
    }
    if (!(step < HUGE_VAL)) return 0;
    add_multiple(padded(k), -sign * step, rates, duals);
    if (is_free) move_back(w, set->span, sign * step, ORTHO(k)), excess -= sign * step * rest;
    moved += step;
    if (blocker == NO_ROW) {
      if (k == MOST_WORKING) return 0;
      duals[k] = was_capped ? cap - moved : moved;
      add_candidate(w, set, rest);
      return 1;
    }
    drop_row(w, set, blocker, blocker == k ? !was_capped : sign * rates[blocker] < 0);
    if (blocker == k) return 1;
    close_gap(w, set, blocker);
    set->row[k - 1] = index, copy(WIDTH, NORMAL(k), NORMAL(k - 1));
    /* The direction that has come free joins the candidate's rest. */
    const double part = w->work.parts[k - 1];
    rest += square(part);
    for (int i = 0; i < set->span; i += LANES) AT(ORTHO(k - 1), i) = part * OF(ORTHO(k - 1), i) + OF(ORTHO(k), i);
  }
}
