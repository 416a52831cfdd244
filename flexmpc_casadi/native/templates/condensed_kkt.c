/* The sensitivities' KKT system, on the factors of the dual method. */
typedef char set_fits[sizeof(working_set) <= sizeof(((program_state *)0)->final_set.set) ? 1 : -1];

/* Factors the rows of the last solution at its very multiplier. */
static void factor_final_set(program_state *w) {
  working_set set = {0};
  fill(WIDTH, 0, w->work.slope), fill(WIDTH, 0, w->work.values), fill(WIDTH, 1, w->work.stretch);
  if (HAS_ADC && w->sweeps.multiplier[0] > 0) {
    set.mu = w->sweeps.multiplier[0];
    take_basis(w, &set);
  }
  for (int index = 0; ROW_COUNT && index < ALL_ROWS; ++index)
    if (STATE(index) == WORKING) nominate(w, &set, index), ++set.count;
  factor_rows(w, &set);
  memcpy(w->final_set.set, &set, sizeof set);
}

/* From the forces and the offsets of the rows to y and their duals. */
static void answer_forces(program_state *w) {
  working_set set;
  memcpy(&set, w->final_set.set, sizeof set);
  take_gradient(w, w->work.linear), turn_in_place(w, &set, w->work.linear);
  for (int i = 0; i < set.count; ++i) w->work.offsets[set.row[i]] = ((const double *)w->sweeps.excess)[set.row[i]];
  solve_on_working_set(w, &set);
  memset(w->final_set.duals, 0, sizeof w->final_set.duals);
  for (int i = 0; i < set.count; ++i) ((double *)w->final_set.duals)[set.row[i]] = w->work.duals[i];
  turn_back(w, &set);
}
