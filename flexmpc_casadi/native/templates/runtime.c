#if defined(__cplusplus) && !defined(restrict)
#define restrict __restrict
#endif

/* A program need not use every helper. */
#ifdef __GNUC__
#define HELPER static inline __attribute__((unused))
#else
#define HELPER static inline
#endif

/* Unlike fmin and fmax these are single instructions. If either argument is NaN they return b. */
HELPER double smaller(double a, double b) { return a < b ? a : b; }
HELPER double larger(double a, double b) { return a > b ? a : b; }
/* As a function it reads its value in either case, which leaves the compiler no reason to branch. */
HELPER double only_if(double condition, double value) { return condition != 0 ? value : 0.; }
HELPER double square(double a) { return a * a; }

#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#ifdef __AVX__
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* A tile of the product below, `high` vectors by `wide` columns, summed in registers. */
static inline __attribute__((always_inline)) void tile(int high, int wide, int rows, int inner,
    const double *a, const double *b, int b_row, int b_column, double *c) {
  lanes sum[4][3] = {{{0}}};
  _Pragma("GCC unroll 1") for (int k = 0; k < inner; ++k)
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
#define INLINED HELPER __attribute__((always_inline))
#else
#define INLINED HELPER
#endif

/* c = a b. a and c are stored column by column; b(k, j) is b[k * b_row + j * b_column]. */
INLINED void multiply(int rows, int inner, int columns,
    const double *a, const double *b, int b_row, int b_column, double *c) {
#ifdef LANES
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

/* Four partial results each, so that no operation waits for the one before. */
INLINED double sum_of(int count, const double *a) {
  double part[4] = {0, 0, 0, 0};
  for (int i = 0; i + 4 <= count; i += 4)
    for (int j = 0; j < 4; ++j) part[j] += a[i + j];
  for (int i = count / 4 * 4; i < count; ++i) part[0] += a[i];
  return (part[0] + part[2]) + (part[1] + part[3]);
}

INLINED double largest_of(int count, const double *a) {
  double part[4] = {-HUGE_VAL, -HUGE_VAL, -HUGE_VAL, -HUGE_VAL};
  for (int i = 0; i + 4 <= count; i += 4)
    for (int j = 0; j < 4; ++j) part[j] = larger(a[i + j], part[j]);
  for (int i = count / 4 * 4; i < count; ++i) part[0] = larger(a[i], part[0]);
  return larger(larger(part[0], part[2]), larger(part[1], part[3]));
}
