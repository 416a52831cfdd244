/* Dense algebra on vectors whose length is known only at run time. Lengths are padded with zeros to a
   multiple of PADDING, and a matrix is a list of vectors, `stride` apart. */
enum { PADDING = 4 };

HELPER int padded(int length) { return (length + PADDING - 1) / PADDING * PADDING; }

/* The library's functions are slow on short vectors, above all when the result is read at once. */
HELPER void copy(int length, const double *source, double *target) {
  for (int i = 0; i < length; i += LANES) AT(target, i) = OF(source, i);
}

HELPER void fill(int length, double value, double *target) {
  for (int i = 0; i < length; i += LANES) AT(target, i) = all(value);
}

/* For any length. */
HELPER int differ(int length, const double *a, const double *b) {
  lanes counts = {0};
  int i = 0, count = 0;
  for (; i + LANES <= length; i += LANES) counts += WHERE(OF(a, i) != OF(b, i), all(1));
  for (; i < length; ++i) count += a[i] != b[i];
  return count || sum_across(counts) > 0;
}

HELPER double dot(int length, const double *a, const double *b) {
  lanes sums = {0};
  for (int i = 0; i < length; i += LANES) sums += OF(a, i) * OF(b, i);
  return sum_across(sums);
}

/* sum += factor * a */
HELPER void add_multiple(int length, double factor, const double *a, double *sum) {
  for (int i = 0; i < length; i += LANES) AT(sum, i) += factor * OF(a, i);
}

/* products[j] = vectors[j]' a */
SHARED void project(int count, const double *vectors, int stride, int length, const double *a, double *products) {
  int j = 0;
  for (; j + 4 <= count; j += 4) {
    const double *v = vectors + j * stride;
    lanes s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    for (int i = 0; i < length; i += LANES) {
      const lanes factor = OF(a, i);
      s0 += OF(v, i) * factor, s1 += OF(v + stride, i) * factor;
      s2 += OF(v + 2 * stride, i) * factor, s3 += OF(v + 3 * stride, i) * factor;
    }
    products[j] = sum_across(s0), products[j + 1] = sum_across(s1), products[j + 2] = sum_across(s2), products[j + 3] = sum_across(s3);
  }
  for (; j < count; ++j) products[j] = dot(length, vectors + j * stride, a);
}

/* sum += sign * sum_j factors[j] vectors[j] */
SHARED void combine(int count, const double *vectors, int stride, int length, double sign, const double *factors, double *sum) {
  int j = 0;
  for (; j + 4 <= count; j += 4) {
    const double *v = vectors + j * stride;
    const double f0 = sign * factors[j], f1 = sign * factors[j + 1], f2 = sign * factors[j + 2], f3 = sign * factors[j + 3];
    for (int i = 0; i < length; i += LANES)
      AT(sum, i) += (f0 * OF(v, i) + f1 * OF(v + stride, i)) + (f2 * OF(v + 2 * stride, i) + f3 * OF(v + 3 * stride, i));
  }
  for (; j < count; ++j) add_multiple(length, sign * factors[j], vectors + j * stride, sum);
}

/* vectors[j] += factor * mirror[j] * sum_i mirror[i] vectors[i] */
SHARED void reflect(int count, double *vectors, int stride, int length, double factor, const double *mirror, double *image) {
  fill(length, 0, image);
  combine(count, vectors, stride, length, factor, mirror, image);
  for (int j = 0; j < count; ++j) add_multiple(length, mirror[j], image, vectors + j * stride);
}

/* (a, b) <- (cosine a + sine b, cosine b - sine a) */
HELPER void turn(int length, double cosine, double sine, double *a, double *b) {
  for (int i = 0; i < length; i += LANES) {
    const lanes first = OF(a, i), second = OF(b, i);
    AT(a, i) = cosine * first + sine * second, AT(b, i) = cosine * second - sine * first;
  }
}

HELPER void rescale(int length, double factor, double *a) {
  for (int i = 0; i < length; i += LANES) AT(a, i) *= factor;
}

/* Takes the orthonormal `vectors` out of a, whose squared length is `size`, and returns what is left of that.
   Where most of a goes, rounding leaves a trace, which a second pass removes. */
SHARED double orthogonalise(int count, const double *vectors, int stride, int length, double size, double *a, double *parts, double *spare) {
  if (!count) return size;
  project(count, vectors, stride, length, a, parts);
  combine(count, vectors, stride, length, -1, parts, a);
  const double rest = dot(length, a, a);
  if (rest > 1e-3 * size) return rest;
  project(count, vectors, stride, length, a, spare);
  combine(count, vectors, stride, length, -1, spare, a);
  for (int j = 0; j < count; ++j) parts[j] += spare[j];
  return dot(length, a, a);
}

/* Cholesky's method with pivoting: matrix = sum_j roots[j] roots[j]', up to rounding. Returns the rank. */
HELPER int find_roots(int size, int stride, double *matrix, double *roots) {
  double noise = 0;
  for (int rank = 0; rank < size; ++rank) {
    double *root = roots + rank * stride, pivot = noise;
    int best = -1;
    for (int i = 0; i < size; ++i)
      if (matrix[i * stride + i] > pivot) pivot = matrix[i * stride + i], best = i;
    if (best < 0) return rank;
    if (!rank) noise = 2e-16 * size * pivot;
    memcpy(root, matrix + best * stride, sizeof(double) * (size_t)stride);
    rescale(stride, 1 / sqrt(pivot), root);
    for (int i = 0; i < size; ++i) add_multiple(stride, -root[i], root, matrix + i * stride);
  }
  return size;
}

/* Jacobi's one-sided method: turns pairs of roots until all are orthogonal, and notes their squared lengths. */
HELPER void make_orthogonal(int rank, int stride, double *roots, double *values) {
  for (int sweep = 0, turned = 1; sweep < 40 && turned; ++sweep) {
    turned = 0;
    for (int i = 0; i < rank; ++i) values[i] = dot(stride, roots + i * stride, roots + i * stride);
    for (int i = 0; i < rank; ++i)
      for (int j = i + 1; j < rank; ++j) {
        const double cross = dot(stride, roots + i * stride, roots + j * stride);
        if (!(square(cross) > 1e-29 * values[i] * values[j])) continue;
        const double gap = (values[i] - values[j]) / (2 * cross), wide = sqrt(1 + square(gap));
        const double tangent = 1 / (gap < 0 ? gap - wide : gap + wide), cosine = 1 / sqrt(1 + square(tangent));
        turn(stride, cosine, cosine * tangent, roots + i * stride, roots + j * stride);
        values[i] += tangent * cross, values[j] -= tangent * cross, turned = 1;
      }
  }
}

/* All eigenvectors and eigenvalues of a semidefinite matrix, which is destroyed. */
SHARED void diagonalise(int size, int stride, double *matrix, double *vectors, double *values, double *spare) {
  const int rank = find_roots(size, stride, matrix, vectors);
  memset(values, 0, sizeof(double) * (size_t)stride);
  make_orthogonal(rank, stride, vectors, values);
  double *const covered = matrix;
  memset(covered, 0, sizeof(double) * (size_t)stride);
  for (int j = 0; j < size; ++j) {
    double *vector = vectors + j * stride, length = values[j];
    if (j >= rank) {
      /* The null space comes from the axes that lie farthest from the vectors so far. */
      int axis = 0;
      for (int i = 1; i < size; ++i) axis = covered[i] < covered[axis] ? i : axis;
      memset(vector, 0, sizeof(double) * (size_t)stride);
      vector[axis] = 1;
      length = orthogonalise(j, vectors, stride, stride, 1, vector, matrix + stride, spare);
    }
    rescale(stride, 1 / sqrt(length), vector);
    for (int i = 0; i < stride; i += LANES) AT(covered, i) += OF(vector, i) * OF(vector, i);
  }
}
