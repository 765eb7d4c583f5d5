// Operations on blocks of WIDTH vectors, stored row by row. Each entry of a matrix is then read once for all
// vectors, and the inner loops vectorise. `scalar` is the type of the blocks, and `wide` its double precision.
#include <stdint.h>

// out_i = keep_i · b_i + gain_i · Σ values_k · x_{columns_k} over begins_i ≤ k < ends_i, for the rows i in
// rising order or `backward`. Where `out` is `x`, this is a sweep of Gauss–Seidel.
void rows(int64_t count, int64_t backward, const int64_t *begins, const int64_t *ends, const int32_t *columns,
          const scalar *values, const scalar *x, const scalar *gain, const scalar *keep, const scalar *b, scalar *out) {
    for (int64_t step = 0; step < count; step++) {
        const int64_t i = backward ? count - 1 - step : step;
        scalar sum[WIDTH] = {0};
        for (int64_t k = begins[i]; k < ends[i]; k++) {
            const scalar value = values[k], *near = x + (int64_t)columns[k] * WIDTH;
            for (int c = 0; c < WIDTH; c++) sum[c] += value * near[c];
        }
        for (int c = 0; c < WIDTH; c++) sum[c] *= gain[i];
        if (keep[i] != 0)
            for (int c = 0; c < WIDTH; c++) sum[c] += keep[i] * b[i * WIDTH + c];
        for (int c = 0; c < WIDTH; c++) out[i * WIDTH + c] = sum[c];
    }
}

// out_i = sums_i · x_i + Σ values_k · (x_{columns_k} − x_i). In a good conductor the values are large and x is almost
// constant, so the plain product would cancel all digits of single precision.
void product(int64_t count, const int64_t *begins, const int64_t *ends, const int32_t *columns, const scalar *values,
             const scalar *sums, const scalar *x, scalar *restrict out) {
    for (int64_t i = 0; i < count; i++) {
        const scalar *own = x + i * WIDTH;
        scalar sum[WIDTH] = {0};
        for (int64_t k = begins[i]; k < ends[i]; k++) {
            const scalar value = values[k], *near = x + (int64_t)columns[k] * WIDTH;
            for (int c = 0; c < WIDTH; c++) sum[c] += value * (near[c] - own[c]);
        }
        for (int c = 0; c < WIDTH; c++) out[i * WIDTH + c] = sum[c] + sums[i] * own[c];
    }
}

// sums += Σ_i a_i · b_i, column by column and without conjugates.
void dots(int64_t count, const scalar *a, const scalar *b, wide *restrict sums) {
    for (int64_t i = 0; i < count * WIDTH; i += WIDTH)
        for (int c = 0; c < WIDTH; c++) sums[c] += (wide)a[i + c] * (wide)b[i + c];
}

// x += length · p and r −= length · q, with one length a column.
void advance(int64_t count, const scalar *lengths, const scalar *p, const scalar *q, wide *restrict x,
             scalar *restrict r) {
    for (int64_t i = 0; i < count * WIDTH; i += WIDTH)
        for (int c = 0; c < WIDTH; c++) {
            x[i + c] += lengths[c] * p[i + c];
            r[i + c] -= lengths[c] * q[i + c];
        }
}

// p = z + share · p, with one share a column.
void turn(int64_t count, const scalar *shares, const scalar *z, scalar *restrict p) {
    for (int64_t i = 0; i < count * WIDTH; i += WIDTH)
        for (int c = 0; c < WIDTH; c++) p[i + c] = z[i + c] + shares[c] * p[i + c];
}
