#if defined(__cplusplus) && !defined(restrict)
#define restrict __restrict
#endif

/* A program need not use every helper. */
#ifdef __GNUC__
#define HELPER static inline __attribute__((unused))
#define SHARED static __attribute__((unused, noinline))
#else
#define HELPER static inline
#define SHARED static
#endif

/* Unlike fmin and fmax these are single instructions. If either argument is NaN they return b. */
HELPER double smaller(double a, double b) { return a < b ? a : b; }
HELPER double larger(double a, double b) { return a > b ? a : b; }
/* As a function it reads its value in either case, which leaves the compiler no reason to branch. */
HELPER double only_if(double condition, double value) { return condition != 0 ? value : 0.; }
HELPER double either(double condition, double a, double b) { return condition != 0 ? a : b; }
HELPER double square(double a) { return a * a; }

/* `lanes` is a vector of LANES doubles, where the compiler has such; else one double. */
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#define INLINED HELPER __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4")
#ifdef __AVX__
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long long lane_bits __attribute__((vector_size(8 * LANES)));
#define WHERE(truth, a) ((lanes)((lane_bits)(truth) & (lane_bits)(a)))
#define CHOOSE(truth, a, b) ((lanes)(((lane_bits)(truth) & (lane_bits)(a)) | (~(lane_bits)(truth) & (lane_bits)(b))))
#define LANE(a, i) (a)[(i) % LANES]
#else
#define INLINED HELPER
#define UNROLLED
#define LANES 1
typedef double lanes;
#define WHERE(truth, a) ((truth) ? (a) : 0.)
#define CHOOSE(truth, a, b) ((truth) ? (a) : (b))
#define LANE(a, i) (a)
#endif
#define AT(vector, i) (*(lanes *)((vector) + (i)))
#define OF(vector, i) (*(const lanes *)((vector) + (i)))

#if LANES == 4
INLINED lanes all(double a) { const lanes same = {a, a, a, a}; return same; }
#else
INLINED lanes all(double a) { lanes same; LANE(same, 0) = a, LANE(same, 1) = a; return same; }
#endif
/* Clang finds these instructions by itself. */
#if LANES == 4 && !defined(__clang__)
INLINED lanes smaller_each(lanes a, lanes b) { return __builtin_ia32_minpd256(a, b); }
INLINED lanes larger_each(lanes a, lanes b) { return __builtin_ia32_maxpd256(a, b); }
INLINED lanes sqrt_each(lanes a) { return __builtin_ia32_sqrtpd256(a); }
#else
INLINED lanes smaller_each(lanes a, lanes b) { return CHOOSE(a < b, a, b); }
INLINED lanes larger_each(lanes a, lanes b) { return CHOOSE(a > b, a, b); }
INLINED lanes sqrt_each(lanes a) {
  for (int i = 0; i < LANES; ++i) LANE(a, i) = sqrt(LANE(a, i));
  return a;
}
#endif
#if LANES > 1
INLINED lanes fabs_each(lanes a) { return WHERE(~(lane_bits)all(-0.), a); }
#else
INLINED lanes fabs_each(lanes a) { return fabs(a); }
#endif
INLINED lanes square_each(lanes a) { return a * a; }
INLINED lanes only_if_each(lanes condition, lanes a) { return WHERE(condition != 0, a); }
INLINED lanes either_each(lanes condition, lanes a, lanes b) { return CHOOSE(condition != 0, a, b); }
INLINED double sum_across(lanes a) {
  return LANES == 4 ? (LANE(a, 0) + LANE(a, 2)) + (LANE(a, 1) + LANE(a, 3)) : LANES == 2 ? LANE(a, 0) + LANE(a, 1) : LANE(a, 0);
}
INLINED double largest_across(lanes a) { return larger(larger(LANE(a, 0), LANE(a, 2)), larger(LANE(a, 1), LANE(a, 3))); }

#if LANES > 1
/* A tile of the product below, `high` vectors by `wide` columns, summed in registers. */
static inline __attribute__((always_inline)) void tile(int high, int wide, int rows, int inner,
    const double *a, const double *b, int b_row, int b_column, double *c) {
  lanes sum[4][3] = {{{0}}};
  /* A single column has too few sums to keep the processor busy, so it is summed in four parts. */
  const int split = wide == 1 && inner >= 8 ? inner / 4 * 4 : 0;
  for (int k = 0; k < split; k += 4)
    _Pragma("GCC unroll 4") for (int j = 0; j < 4; ++j)
      _Pragma("GCC unroll 3") for (int i = 0; i < high; ++i)
        sum[j][i] += *(const lanes *)(a + (k + j) * rows + LANES * i) * b[(k + j) * b_row];
  if (split) {
    _Pragma("GCC unroll 3") for (int i = 0; i < high; ++i) sum[0][i] = (sum[0][i] + sum[1][i]) + (sum[2][i] + sum[3][i]);
  }
  _Pragma("GCC unroll 1") for (int k = split; k < inner; ++k)
    _Pragma("GCC unroll 4") for (int j = 0; j < wide; ++j)
      _Pragma("GCC unroll 3") for (int i = 0; i < high; ++i)
        sum[j][i] += *(const lanes *)(a + k * rows + LANES * i) * b[k * b_row + j * b_column];
  _Pragma("GCC unroll 4") for (int j = 0; j < wide; ++j)
    _Pragma("GCC unroll 3") for (int i = 0; i < high; ++i)
      *(lanes *)(c + j * rows + LANES * i) = sum[j][i];
}

/* `wide` columns of the product. The last vector overlaps the one before if rows are left over. */
static inline __attribute__((always_inline)) void strip(int wide, int rows, int inner,
    const double *a, const double *b, int b_row, int b_column, double *c) {
  const int high = rows % (2 * LANES) == 0 && rows % (3 * LANES) && wide > 2 ? 2 : 3, whole = rows / (high * LANES) * (high * LANES);
  const int rest = (rows - whole + LANES - 1) / LANES;
  for (int i = 0; i < whole; i += high * LANES) tile(high, wide, rows, inner, a + i, b, b_row, b_column, c + i);
  if (rest && rest * LANES <= rows) {
    const int i = rows - rest * LANES;
    tile(rest, wide, rows, inner, a + i, b, b_row, b_column, c + i);
  } else if (rest) {
    tile(rest - 1, wide, rows, inner, a, b, b_row, b_column, c);
    tile(1, wide, rows, inner, a + rows - LANES, b, b_row, b_column, c + rows - LANES);
  }
}
#endif

/* c = a b. a and c are stored column by column; b(k, j) is b[k * b_row + j * b_column]. */
INLINED void multiply(int rows, int inner, int columns,
    const double *a, const double *b, int b_row, int b_column, double *c) {
#if LANES > 1
  if (rows >= LANES) {
    const int whole = columns / 4 * 4;
    for (int j = 0; j < whole; j += 4) strip(4, rows, inner, a, b + j * b_column, b_row, b_column, c + j * rows);
    if (whole < columns) strip(columns - whole, rows, inner, a, b + whole * b_column, b_row, b_column, c + whole * rows);
    return;
  }
#endif
  for (int j = 0; j < columns; ++j)
    for (int i = 0; i < rows; ++i) {
      double sum = 0;
      for (int k = 0; k < inner; ++k) sum += a[i + k * rows] * b[k * b_row + j * b_column];
      c[i + j * rows] = sum;
    }
}
