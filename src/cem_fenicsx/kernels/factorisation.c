// The sparse factorisation A = L D⁻¹ Lᵀ of a symmetric matrix, without pivoting, and solves for WIDTH loads at once.
// D is the diagonal of L. Column j holds 1/D_j and then the entries below it, at the rising `rows` from starts[j].
// A supernode is a run of columns that each have the rows of the one before, less its first.
// `scalar` is a real or complex type.
#include <stdint.h>

// Find the entries of L from the rows of A. Each adds 1 to its column's `ends`, and with `write` is noted in `rows`
// there. `parents` becomes the elimination tree, with `size` for a root's parent. `seen` is scratch.
void fill(int64_t size, const int32_t *starts, const int32_t *columns, int32_t *parents, int32_t *seen, int32_t *ends,
          int64_t write, int32_t *rows) {
    for (int32_t i = 0; i < size; i++) {
        parents[i] = size, seen[i] = i;
        rows[write * ends[i]++] = i;
        for (int32_t k = starts[i]; k < starts[i + 1]; k++)
            for (int32_t j = columns[k]; j < i && seen[j] != i; j = parents[j]) {
                if (parents[j] == size) parents[j] = i;
                seen[j] = i;
                rows[write * ends[j]++] = i;
            }
    }
}

// Turn the lower triangle of A, with zeros wherever L fills in, into the factor. `firsts` are the supernodes' first
// columns. `sums`, `place` and `last` are scratch, with one entry a row. Rows are summed RUN at a time, also
// beyond a column's end, so `values` and `sums` have so many spare entries.
void factorise(int64_t count, const int32_t *firsts, const int32_t *starts, const int32_t *rows, scalar *values,
               scalar *restrict sums, int32_t *restrict place, int32_t *restrict last) {
    for (int64_t s = 0; s < count; s++)
        for (int32_t j = firsts[s]; j < firsts[s + 1]; j++) last[j] = firsts[s + 1] - 1;
    for (int64_t s = 0; s < count; s++) {
        const int32_t first = firsts[s], width = firsts[s + 1] - first, height = starts[first + 1] - starts[first];
        const int32_t *own = rows + starts[first];
        // The supernode's columns are numbered by its first one's rows here. Column own[i] takes their products.
        for (int32_t i = 0; i < height; i++) {
            const int32_t target = own[i], done = i < width ? i : width;
            scalar *column = values + starts[target];
            for (int32_t r = i; r < height; r += RUN) {
                scalar sum[RUN] = {0};
                const scalar *l = values + starts[first];
                for (int32_t k = 0; k < done; l += height - ++k) {
                    const scalar factor = l[i] * l[k], *run = l + r;
                    for (int e = 0; e < RUN; e++) sum[e] += factor * run[e];
                }
                for (int e = 0; e < RUN; e++) sums[r + e] = sum[e];
            }
            if (i < width) {
                for (int32_t r = i; r < height; r++) column[r - i] -= sums[r];
                column[0] = 1 / column[0];
                continue;
            }
            // Counted from the end, a row has the same place in all columns of the target's supernode.
            const int32_t end = starts[target + 1];
            if (i == width || last[target] != last[own[i - 1]])
                for (int32_t r = i, at = starts[target]; r < height; r++) {
                    while (rows[at] != own[r]) at++;
                    place[r] = at - end;
                }
            for (int32_t r = i; r < height; r++) values[end + place[r]] -= sums[r];
        }
    }
}

// Turn the loads x, with one row for each of the `size` columns, into the solution. Unrolled whole, the
// inner loops would not be vectorised.
void solve(int64_t size, const int32_t *starts, const int32_t *rows, const scalar *values, scalar *x) {
    for (int64_t j = 0; j < size; j++) {
        scalar own[WIDTH];
        int loaded = 0;
        for (int c = 0; c < WIDTH; c++) own[c] = values[starts[j]] * x[j * WIDTH + c], loaded |= own[c] != 0;
        // Only the electrodes carry loads, so most rows are still zero on the way down.
        for (int32_t k = starts[j] + 1; loaded && k < starts[j + 1]; k++) {
            const scalar value = values[k];
            scalar *below = x + (int64_t)rows[k] * WIDTH;
#pragma GCC unroll 4
            for (int c = 0; c < WIDTH; c++) below[c] -= value * own[c];
        }
    }
    for (int64_t j = size - 1; j >= 0; j--) {
        scalar sum[WIDTH];
        for (int c = 0; c < WIDTH; c++) sum[c] = x[j * WIDTH + c];
        for (int32_t k = starts[j + 1] - 1; k > starts[j]; k--) {
            const scalar value = values[k], *below = x + (int64_t)rows[k] * WIDTH;
#pragma GCC unroll 4
            for (int c = 0; c < WIDTH; c++) sum[c] -= value * below[c];
        }
        for (int c = 0; c < WIDTH; c++) x[j * WIDTH + c] = values[starts[j]] * sum[c];
    }
}
