/* The dual method as a whole: roll y out, enforce the rows that it violates, and move the ADC's multiplier. */
enum { MOST_UNCHECKED_MOVES = 16, MOST_REPAIRS = 4, BATCH = 12 };
/* A change of mu this small, relative to the distance from the pole, is made along the tangent. */
#define TANGENT_STEP 3e-5
/* Beyond this product of mu and the largest eigenvalue, the rounding of the eigenvectors would show. */
#define STIFFEST 1e11

typedef struct {
  int is_met, is_credible;
  double excess, proposal;
} adc_review;

/* Hands the method's y to the sweeps. */
static void turn_back(program_state *w, const working_set *set) {
  double *const y = w->work.direction;
  copy(WIDTH, w->work.y, y);
  if (HAS_ADC && set->turned) {
    const int stride = padded(set->turned);
    fill(stride, 0, y);
    for (int i = set->turned; i < stride; ++i) y[i] = w->work.y[i];
    combine(set->turned, set->basis + stride, stride, stride, 1, w->work.y, y);
  }
  memcpy(w->sweeps.y, y, BYTES(FREEDOM));
}

HELPER void roll_out(program_state *w, const working_set *set) { turn_back(w, set), roll(w); }

HELPER void turn_in_place(program_state *w, const working_set *set, double *vector) {
  copy(WIDTH, vector, w->work.direction);
  turn_into_basis(set, w->work.direction, vector);
}

/* The model of the ADC's average:  average + slope' y + sum_i values_i y_i^2 / 2. */
HELPER double model_average(const program_state *w, const working_set *set) {
  lanes sums = {0};
  for (int i = 0; i < set->turned; i += LANES)
    sums += OF(w->work.y, i) * (OF(w->work.slope, i) + 0.5 * OF(w->work.values, i) * OF(w->work.y, i));
  return set->average + sum_across(sums);
}

/* Goes over to the basis in which the ADC is diagonal. Returns 0 if there is none. */
HELPER int take_basis(program_state *w, working_set *set) {
  const int size = (int)w->condensed.weighted_inputs[0];
  if (!(set->basis = recall_basis(w, size))) return 0;
  set->turned = size;
  copy(padded(size), set->basis, w->work.values);
  return 1;
}

/* The same with the model of the average, where that depends on z_0 alone. It needs no rollout. */
HELPER int recall_adc(program_state *w, working_set *set) {
  if (!take_basis(w, set)) return 0;
  const int stride = padded(set->turned), length = stride + padded(Z_COUNT);
  const double *const terms = set->basis + (set->turned + 1) * stride, *const z = w->lq_data.first_z;
  double gradient[Z_COUNT + PADDING] = {0};
  combine(Z_COUNT, terms, length, stride, 1, z, w->work.slope);
  combine(Z_COUNT, terms + stride, length, padded(Z_COUNT), 1, z, gradient);
  for (int i = 0; i < Z_COUNT; ++i) set->average += z[i] * gradient[i] / 2, set->cancelled += square(z[i]) * terms[i * length + stride + i];
  return 1;
}

/* The same at any point, after `weigh`. */
static int take_up_adc(program_state *w, working_set *set) {
  const double average = w->sweeps.average[0];
  take_gradient(w, w->work.slope);
  if (!take_basis(w, set)) return 0;
  turn_in_place(w, set, w->work.slope);
  if (SOFT_COUNT || w->condensed.is_affine[0] != 0) turn_in_place(w, set, w->work.linear);
  if (w->sweeps.rounds[0] > 1) turn_in_place(w, set, w->work.y);
  for (int i = 0; ROW_COUNT && i < set->count; ++i) copy(WIDTH, recall_normal(w, set, set->row[i]), NORMAL(i));
  for (int i = 0; i < set->turned; i += LANES) AT(w->work.slope, i) -= OF(w->work.values, i) * OF(w->work.y, i);
  set->average = average - model_average(w, set);
  return 1;
}

/* On the working set, the average is g(mu) = g_inf + sum_i c_i / (mu + d_i)^2. One such pole is fitted to
   g, g' and g''. If the target is near enough, the point moves there along its tangent. */
static adc_review review_adc(program_state *w, working_set *set) {
  adc_review review = {1, 1, model_average(w, set) - w->condensed.target[0], 0};
  if (set->mu == 0 && review.excess <= 0) return review;
  double *const normal = w->work.direction;
  const int count = ROW_COUNT ? set->count : 0, length = set->span > set->turned ? set->span : padded(set->turned);
  lanes slopes = {0}, bends = {0};
  for (int i = 0; i < length; i += LANES)
    AT(normal, i) = OF(w->work.stretch, i) * (OF(w->work.slope, i) + OF(w->work.values, i) * OF(w->work.y, i));
  if (count) orthogonalise(count, ORTHO(0), WIDTH, length, dot(length, normal, normal), normal, w->work.parts, w->work.rates);
  for (int i = 0; i < length; i += LANES) {
    const lanes squared = OF(normal, i) * OF(normal, i);
    slopes += squared, bends += OF(w->work.values, i) * OF(w->work.stretch, i) * OF(w->work.stretch, i) * squared;
  }
  const double fall = sum_across(slopes), bend = sum_across(bends) / 2, excess = review.excess;
  const double pole_distance = fall / (2 * bend), removable = fall * pole_distance / 2;
  const double growth = excess < 0.99 * removable ? sqrt(removable / (removable - excess)) : 10;
  const double tangent = 2 * excess / (sqrt(square(fall) - 4 * bend * excess) + fall);
  review.proposal = larger(0, set->mu + pole_distance * (growth - 1));
  review.is_credible = growth > 0.3 && growth < 3;
  review.is_met = fabs(tangent) <= TANGENT_STEP * pole_distance && set->mu + tangent >= 0 && count < FREEDOM;
  if (review.is_met) {
    set->mu += tangent;
    move_back(w, length, tangent, normal);
    if (count) combine(count, COLUMN(0), S_STRIDE, padded(count), -tangent, w->work.parts, w->work.duals);
  }
  return review;
}

/* The proposal if it lies between the multipliers known to be too small and too large, else their middle. */
HELPER double bracketed(const program_state *w, double proposal, double low, double high) {
  if (proposal > low && proposal < high) return proposal;
  if (high == HUGE_VAL) return 10 * low + 1 / w->work.values[0];
  return low < 0 ? 0 : sqrt(larger(low, 1e-3 * high) * high);
}

/* Enforces the rows that the last rollout violates most. Returns -1 if that fails, else whether it was
   only the working ones that were off. */
HELPER int enforce_worst(program_state *w, working_set *set) {
  const double *const urgency = (const double *)w->sweeps.urgency, *const excess = (const double *)w->sweeps.excess;
  int chosen[BATCH + 1], count = 0;
  for (int stage = 0; stage < STAGE_COUNT; ++stage)
    for (int index = stage * ROW_STRIDE; w->sweeps.worst[stage][0] > 0 && index < (stage + 1) * ROW_STRIDE; ++index) {
      if (!(urgency[index] > 0) || STATE(index) == WORKING) continue;
      int place = count;
      for (; place > 0 && urgency[chosen[place - 1]] < urgency[index]; --place) chosen[place] = chosen[place - 1];
      chosen[place] = index, count += count < BATCH;
    }
  copy(WIDTH, w->work.y, w->work.rolled);
  for (int i = 0; i < count; ++i) {
    nominate(w, set, chosen[i]);
    w->work.offsets[chosen[i]] = excess[chosen[i]] - dot(length_of(set, chosen[i]), NORMAL(set->count), w->work.rolled);
    const double now = i ? excess_of(w, set, set->count) : excess[chosen[i]];
    if (now / excess[chosen[i]] > 0.1 && !enforce(w, set, now)) return -1;
  }
  for (int i = 0; !count && i < set->count; ++i) w->work.offsets[set->row[i]] += excess[set->row[i]] - excess_of(w, set, i);
  if (SOFT_COUNT || !count) meet_working_set(w, set);
  return !count;
}

/* Lists the rows that were active in the last solution, as many steps on as have been applied since. Once
   most of a plan is applied, the zeros of an l1 term are likelier to come again at the same stages. */
HELPER void guess_rows(program_state *w, working_set *set) {
  const int applied = (int)w->condensed.applied[0], l1_shift = 2 * applied < STAGE_COUNT ? applied : 0;
  for (int stage = 0; stage < STAGE_COUNT; ++stage)
    for (int row = 0; row < ROW_COUNT; ++row) {
      const int is_l1 = row >= ROW_COUNT - L1_COUNT, then = stage + (is_l1 ? l1_shift : applied), index = stage * ROW_STRIDE + row;
      const double state = then < STAGE_COUNT ? w->work.last_state[then * ROW_STRIDE + row] : 0;
      if (state == SLACK || w->sweeps.urgency[stage][row] == -HUGE_VAL) continue;
      w->work.offsets[index] = w->sweeps.excess[stage][row];
      if (state == WORKING && set->count < MOST_WORKING) nominate(w, set, index), ++set->count;
      if (state == CAPPED && !is_l1 && CAP(index) < HUGE_VAL) nominate(w, set, index), drop_row(w, set, set->count, 1);
    }
}

/* So far the l1 terms exert no force. Each now takes the sign that it has in the solution without them. */
HELPER void guess_signs(program_state *w, working_set *set) {
  solve_on_working_set(w, set);
  for (int moves = 0; HAS_ADC && set->turned && set->count < FREEDOM && moves < 4; ++moves) {
    const adc_review review = review_adc(w, set);
    if (review.is_met || !(review.proposal < HUGE_VAL)) break;
    const int is_rough = fabs(review.proposal - set->mu) < 0.2 * set->mu;
    set->mu = review.proposal, factor_rows(w, set), solve_on_working_set(w, set);
    if (is_rough) break;
  }
  roll_out(w, set), force_signs(w);
  take_gradient(w, w->work.gradient), turn_in_place(w, set, w->work.gradient);
  add_multiple(WIDTH, 1, w->work.gradient, w->work.linear);
}

/* Whether the gradient of the Lagrangian is zero but for rounding, and the duals are in range. */
HELPER int is_stationary(program_state *w, const working_set *set) {
  double *const residual = w->work.direction;
  lanes sizes = {0}, errors = {0};
  for (int i = 0; i < WIDTH; i += LANES) {
    const lanes own = (1 + set->mu * OF(w->work.values, i)) * OF(w->work.y, i), other = OF(w->work.linear, i) + set->mu * OF(w->work.slope, i);
    AT(residual, i) = own + other;
    sizes += (own * own + 1e-14 * other * other) * OF(w->work.stretch, i) * OF(w->work.stretch, i);
  }
  combine(set->count, NORMAL(0), WIDTH, set->span, 1, w->work.duals, residual);
  for (int i = 0; i < WIDTH; i += LANES) errors += OF(residual, i) * OF(residual, i) * OF(w->work.stretch, i) * OF(w->work.stretch, i);
  double error = sum_across(errors);
  for (int i = 0; i < set->count; ++i) {
    const double beyond = larger(-w->work.duals[i], w->work.duals[i] - CAP(set->row[i]));
    for (int j = 0; beyond > 0 && j < set->span; ++j) error += square(beyond * NORMAL(i)[j] * w->work.stretch[j]);
  }
  return error <= 1e-12 * sum_across(sizes);
}

/* Of the last rollout: what the l1 terms cost outside the working set, and the others beyond their rounding. */
typedef struct { double paid, traces; } l1_costs;

HELPER l1_costs sum_l1_terms(const program_state *w) {
  l1_costs costs = {0, 0};
  for (int stage = 0; stage < STAGE_COUNT; ++stage)
    for (int row = ROW_COUNT - L1_COUNT; row < ROW_COUNT; ++row) {
      const double cap = w->sweeps.cap[stage][row], cost = cap * fabs(w->sweeps.excess[stage][row]);
      if (w->active_rows.state[stage][row] == WORKING) costs.traces += cost - 1e-15 * cap / w->condensed.inverse_unit[row];
      else if (w->sweeps.urgency[stage][row] > -HUGE_VAL) costs.paid += cost;
    }
  return costs;
}

/* Near the reference, l1 terms can be so much costlier than the rest that a trace of a working one shows in the cost. */
HELPER int are_zeros_sharp(const program_state *w) {
  const l1_costs costs = sum_l1_terms(w);
  return costs.traces <= 1e-9 + 1e-8 * costs.paid;
}

/* Quadratic terms that were made costlier must not have traded against l1 terms, as they can on an unstable plant. */
HELPER int has_lift_mattered(const program_state *w) {
  if (!L1_COUNT || w->condensed.is_lifted[0] == 0) return 0;
  const double paid = sum_l1_terms(w).paid;
  return paid > 1e-3 && dot(WIDTH, w->work.y, w->work.y) > 1e-7 * paid;
}

/* From y = 0 to the first point of the search. Returns 0 if the ADC has no basis. */
static int begin_search(program_state *w, working_set *set, int has_guess) {
  fill(WIDTH, 0, w->work.y), fill(WIDTH, 0, w->work.linear), fill(WIDTH, 0, w->work.slope), fill(WIDTH, 0, w->work.values);
  fill(WIDTH, 1, w->work.stretch);
  if (SOFT_COUNT) cap_duals(w);
  if (w->condensed.is_affine[0] != 0) {
    force_cost(w), take_gradient(w, w->work.linear);
    if (HAS_ADC) weigh(w);
  }
  /* Rows that were active may well make the ADC idle. */
  const int is_violated = w->sweeps.average[0] > w->condensed.target[0] && !has_guess;
  if (HAS_ADC && (w->condensed.multiplier[0] > 0 || is_violated)) {
    set->mu = w->condensed.multiplier[0];
    if (!(w->condensed.is_affine[0] != 0 ? take_up_adc(w, set) : recall_adc(w, set))) return 0;
  }
  if (ROW_COUNT && has_guess) guess_rows(w, set);
  factor_rows(w, set);
  if (L1_COUNT) guess_signs(w, set);
  solve_in_range(w, set);
  return 1;
}

/* Whether the model's rounding is far within the tolerance. */
HELPER int is_model_exact(const program_state *w, const working_set *set) {
  const double size = set->average + set->cancelled + w->work.values[0] * dot(padded(set->turned), w->work.y, w->work.y);
  return set->turned && 1e-13 * size < w->condensed.tolerance[0] * w->condensed.target[0];
}

/* Returns whether it has found the optimum. */
static int search(program_state *w, working_set *set) {
  const double target = w->condensed.target[0];
  double low = -1, high = HUGE_VAL;
  int unchecked_moves = 0, repairs = 0;
  while (w->sweeps.rounds[0] < MOST_ROUNDS && set->effort < MOST_EFFORT && repairs <= MOST_REPAIRS) {
    if (w->condensed.deadline[0] < HUGE_VAL && READ_CLOCK() > w->condensed.deadline[0]) break;
    adc_review review = {1, 1, 0, 0};
    if (HAS_ADC && set->turned) {
      review = review_adc(w, set);
      if (!(set->mu * w->work.values[0] < STIFFEST)) return 0;
      /* Only where all rows hold does the average tell on which side the multiplier lies. Mostly the fit is right anyway. */
      const int skips_rollout = review.proposal > low && review.proposal < high && (review.is_credible || !set->count);
      if (!review.is_met && skips_rollout && unchecked_moves++ < MOST_UNCHECKED_MOVES) {
        set->mu = review.proposal, settle(w, set);
        continue;
      }
    }
    roll_out(w, set), ++w->sweeps.rounds[0];
    if (ROW_COUNT && (w->sweeps.worst_of_all[0] > 0 || (L1_COUNT && review.is_met && !are_zeros_sharp(w)))) {
      const int is_repair = enforce_worst(w, set);
      if (is_repair < 0) return 0;
      repairs += is_repair;
      continue;
    }
    if (!review.is_met) {
      *(review.excess > 0 ? &low : &high) = set->mu;
      set->mu = bracketed(w, set->count < FREEDOM ? review.proposal : -1, low, high), settle(w, set);
      continue;
    }
    if (HAS_ADC && !is_model_exact(w, set)) {
      weigh(w);
      const double excess = w->sweeps.average[0] - target;
      if (!((set->mu > 0 ? fabs(excess) : excess) <= w->condensed.tolerance[0] * target)) {
        if (set->turned) set->average += w->sweeps.average[0] - model_average(w, set), ++repairs;
        else if (take_up_adc(w, set)) settle(w, set);
        else return 0;
        continue;
      }
    }
    if (!ROW_COUNT || !(SOFT_COUNT || set->effort > 0) || is_stationary(w, set)) return !has_lift_mattered(w);
    settle(w, set), ++repairs;
  }
  return 0;
}

static void dual_method(program_state *w) {
  working_set set;
  set.count = set.span = set.turned = 0, set.basis = 0, set.mu = set.average = set.cancelled = set.effort = 0;
  const int has_guess = ROW_COUNT && w->condensed.applied[0] >= 0 && w->active_rows.is_guide[0] != 0;
  if (has_guess) memcpy(w->work.last_state, w->active_rows.state, sizeof w->work.last_state);
  if (ROW_COUNT) memset(w->active_rows.state, 0, sizeof w->active_rows.state);
  w->active_rows.is_guide[0] = w->sweeps.is_solved[0] = w->sweeps.rounds[0] = w->sweeps.multiplier[0] = 0;
  w->work.place[0] = find_place(w);
  /* What is worked out for modes that may never come again pays only for the rows. */
  if (MODE_COUNT > 1 && w->work.place[0] == 0 && !(ROW_COUNT && w->condensed.multiplier[0] == 0)) return;
  if (!recall_feedback(w)) return;

  const int is_homogeneous = L1_COUNT ? 0 : w->condensed.is_affine[0] == 0;
  int is_free = 0;
  w->sweeps.average[0] = 0;
  /* Unless only the ADC was active last time, the optimum without constraints is rolled out first. */
  if (!(HAS_ADC && w->condensed.multiplier[0] > 0 && is_homogeneous && !has_guess)) {
    memset(w->sweeps.y, 0, sizeof w->sweeps.y);
    roll(w), w->sweeps.rounds[0] = 1;
    if (HAS_ADC && w->condensed.is_affine[0] == 0) weigh(w);
    is_free = is_homogeneous && w->sweeps.worst_of_all[0] <= 0 && w->sweeps.average[0] <= w->condensed.target[0];
  }
  if (!is_free && !(begin_search(w, &set, has_guess) && search(w, &set))) return;
  w->sweeps.is_solved[0] = 1, w->sweeps.multiplier[0] = set.mu, w->active_rows.is_guide[0] = set.count || (SOFT_COUNT && !is_free);
}
