// The primal-dual iteration of optim/online.py, in single precision, for simplices in DIMENSION dimensions.
#include <math.h>
#include <stdint.h>

// The Jacobian's rows are padded to a multiple of so many numbers, which fill a few vector registers.
#define RUN 32
typedef float run __attribute__((vector_size(4 * RUN / 2), aligned(4)));

// Add Σ_i weights[i] matrix[i] to `sums`, for a matrix of `count` rows of `width`. Rows without weight are not read.
static inline void add_rows(int64_t count, int64_t width, const float *matrix, const float *weights, int32_t *listed,
                     float *sums) {
    int64_t used = 0;
    for (int64_t i = 0; i < count; i++) listed[used] = i, used += weights[i] != 0;
    for (int64_t at = 0; at < width; at += RUN) {
        run a = {0}, b = {0}, c = {0}, d = {0};
        int64_t e = 0;
        for (; e + 1 < used; e += 2) {
            const run *one = (const run *)(matrix + listed[e] * width + at);
            const run *two = (const run *)(matrix + listed[e + 1] * width + at);
            const float first = weights[listed[e]], second = weights[listed[e + 1]];
            a += first * one[0], b += first * one[1], c += second * two[0], d += second * two[1];
        }
        if (e < used) {
            const run *one = (const run *)(matrix + listed[e] * width + at);
            a += weights[listed[e]] * one[0], b += weights[listed[e]] * one[1];
        }
        ((run *)(sums + at))[0] += a + c, ((run *)(sums + at))[1] += b + d;
    }
}

// The inner product of two vectors whose length is a multiple of RUN.
static inline float dot(int64_t length, const float *one, const float *two) {
    typedef float quarter __attribute__((vector_size(RUN / 2)));
    union { run whole; quarter parts[4]; } sum = {{0}};
    for (int64_t at = 0; at < length; at += RUN / 2) sum.whole += *(const run *)(one + at) * *(const run *)(two + at);
    const quarter last = (sum.parts[0] + sum.parts[2]) + (sum.parts[1] + sum.parts[3]);
    return (last[0] + last[2]) + (last[1] + last[3]);
}

// Iterate on min ‖residual + J (x − z)‖² / (2 level) + Σ_c |K_c x| + Σ_i pull_i |x_i| within the bounds, where z is x at
// the start. `columns` is Jᵀ as (size, RANK), and `slopes` is K as (DIMENSION, DIMENSION, cells), on the
// differences from each cell's first corner to its others. `y` and `p` are the duals of the data and of the cells.
// `size` and RANK are multiples of RUN. `work` has 3 size + 2 RANK + DIMENSION cells entries, and `listed` size + RANK.
void iterate(int64_t size, int64_t cells, const int32_t *corners, const float *slopes,
             const float *columns, const float *inverse, const float *steps, const float *cell_steps,
             const float *pull, const float *lower, const float *upper, const float *residual, float *restrict x,
             float *restrict y, float *restrict p, float *restrict work, int32_t *listed, double level, int64_t count) {
    const int64_t rank = RANK;
    float *restrict start = work, *restrict ahead = start + size, *restrict force = ahead + size;
    float *restrict gap = force + size, *restrict against = gap + rank, *restrict edges = against + rank;
    for (int64_t i = 0; i < size; i++) start[i] = ahead[i] = x[i];
    for (int64_t iteration = 0; iteration < count; iteration++) {
        for (int a = 0; a < DIMENSION; a++)
            for (int64_t c = 0; c < cells; c++) edges[a * cells + c] = ahead[corners[(a + 1) * cells + c]] - ahead[corners[c]];
#pragma GCC ivdep
        for (int64_t c = 0; c < cells; c++) {
            float dual[DIMENSION], square = 0;
            for (int a = 0; a < DIMENSION; a++) {
                float slope = 0;
                for (int b = 0; b < DIMENSION; b++) slope += slopes[(a * DIMENSION + b) * cells + c] * edges[b * cells + c];
                dual[a] = p[a * cells + c] + cell_steps[c] * slope, square += dual[a] * dual[a];
            }
            // This is 1 / sqrt(max(square, 1)), without a branch.
            const float shrink = 1 / sqrtf((square + 1 + fabsf(square - 1)) / 2);
            for (int a = 0; a < DIMENSION; a++) p[a * cells + c] = dual[a] *= shrink;
            for (int b = 0; b < DIMENSION; b++) {
                float sum = 0;
                for (int a = 0; a < DIMENSION; a++) sum += slopes[(a * DIMENSION + b) * cells + c] * dual[a];
                edges[b * cells + c] = sum;
            }
        }
        for (int64_t i = 0; i < size; i++) ahead[i] -= start[i], force[i] = 0;
        for (int64_t c = 0; c < cells; c++) {
            float sum = 0;
            for (int b = 0; b < DIMENSION; b++) force[corners[(b + 1) * cells + c]] += edges[b * cells + c], sum += edges[b * cells + c];
            force[corners[c]] -= sum;
        }
        for (int64_t k = 0; k < rank; k++) gap[k] = residual[k] - (float)level * y[k], against[k] = 0;
        add_rows(size, rank, columns, ahead, listed, gap);
        add_rows(rank, rank, inverse, gap, listed, against);
        for (int64_t k = 0; k < rank; k++) y[k] += against[k];
        for (int64_t i = 0; i < size; i++) force[i] += dot(rank, columns + i * rank, y);
        for (int64_t i = 0; i < size; i++) {
            const float moved = x[i] - steps[i] * force[i], reach = steps[i] * pull[i];
            const float excess = fabsf(moved) - reach;
            float next = copysignf((excess + fabsf(excess)) / 2, moved);
            next = next > lower[i] ? next : lower[i];
            next = next < upper[i] ? next : upper[i];
            ahead[i] = 2 * next - x[i], x[i] = next;
        }
    }
}
