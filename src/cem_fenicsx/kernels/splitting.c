/* One iteration of primal-dual splitting for least squares with total variation, in two passes over memory.
   optim/fused.py sets TILE and BATCH and makes the arrays, and optim/pdps.py holds the same iteration in NumPy. */

#include <math.h>
#include <stdint.h>

#define LANES 4 /* partial sums of a row, so that one vector register holds them */

typedef double vector __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));

static inline double clamp(double v, double low, double high) {
    v = v < low ? low : v;
    return v > high ? high : v;
}

/* Over-relaxation takes an unknown to its kink geometrically, and so in the end through slow subnormal numbers. */
static inline double flushed(double v) { return fabs(v) < 1e-100 ? 0.0 : v; }

/* Move x, and add K (2 proposal - x - point) to `image`. A tile of K is read twice while it is in the cache.
   `terms` holds for each tile: point, slope, step, weight, centre, lower and upper. `force` is used up. */
void move_unknowns(int32_t tiles, int32_t rows, double relaxation, double proximal, const float *restrict matrix,
                   const double *restrict terms, const double *restrict dual, double *restrict x,
                   double *restrict proposal, double *restrict ahead, double *restrict force, double *restrict image) {
    double sums[rows][LANES];
    for (int k = 0; k < rows; k++)
        for (int l = 0; l < LANES; l++) sums[k][l] = 0.0;
    for (long tile = 0; tile < tiles; tile++) {
        const float *entries = matrix + tile * rows * TILE;
        const double *point = terms + tile * 7 * TILE, *slope = point + TILE, *step = slope + TILE;
        const double *weight = step + TILE, *centre = weight + TILE, *lower = centre + TILE, *upper = lower + TILE;
        const long first = tile * TILE;
        double gradient[TILE], change[TILE];
        for (int i = 0; i < TILE; i++) gradient[i] = slope[i] + force[first + i];
        for (int k = 0; k < rows; k++)
            for (int i = 0; i < TILE; i++) gradient[i] += entries[k * TILE + i] * dual[k];
        for (int i = 0; i < TILE; i++) {
            const double old = x[first + i], reach = step[i] * weight[i];
            double new = old - step[i] * (gradient[i] + proximal * (old - point[i]));
            new = clamp(new - clamp(new - centre[i], -reach, reach), lower[i], upper[i]);
            x[first + i] = flushed(old + relaxation * (new - old));
            proposal[first + i] = new;
            ahead[first + i] = 2 * new - old;
            change[i] = 2 * new - old - point[i];
            force[first + i] = 0.0;
        }
        for (int k = 0; k < rows; k++) {
            vector sum = {0};
            for (int i = 0; i < TILE; i += LANES) {
                const float *e = entries + k * TILE + i;
                sum += (vector){e[0], e[1], e[2], e[3]} * *(const vector *)(change + i);
            }
            *(vector *)sums[k] += sum;
        }
    }
    for (int k = 0; k < rows; k++) image[k] = sums[k][0] + sums[k][1] + sums[k][2] + sums[k][3];
}

static inline __attribute__((always_inline)) void cells_of(const int d, long cells, double relaxation,
        const int32_t *restrict nodes, const double *restrict gradients, const double *restrict step,
        const double *restrict radius, const double *restrict ahead, double *restrict y, double *restrict force) {
    for (long first = 0; first < cells; first += BATCH) {
        const int count = cells - first < BATCH ? cells - first : BATCH;
        double corner[4][BATCH];
        for (int i = 0; i < count; i++)
            for (int j = 0; j <= d; j++) corner[j][i] = ahead[nodes[(first + i) * (d + 1) + j]];
        const double *g = gradients + first * d * (d + 1);
#pragma GCC ivdep
        for (int i = 0; i < count; i++) {
            const long c = first + i;
            double moved[3], square = 0.0;
            for (int l = 0; l < d; l++) {
                double sum = 0.0;
                for (int j = 0; j <= d; j++) sum += g[(l * (d + 1) + j) * BATCH + i] * corner[j][i];
                moved[l] = y[l * cells + c] + step[c] * sum;
                square += moved[l] * moved[l];
            }
            const double length = sqrt(square), shrink = radius[c] / (length > radius[c] ? length : radius[c]);
            for (int l = 0; l < d; l++) {
                moved[l] = y[l * cells + c] + relaxation * (shrink * moved[l] - y[l * cells + c]);
                y[l * cells + c] = moved[l];
            }
            for (int j = 0; j <= d; j++) {
                double sum = 0.0;
                for (int l = 0; l < d; l++) sum += g[(l * (d + 1) + j) * BATCH + i] * moved[l];
                corner[j][i] = sum;
            }
        }
        for (int i = 0; i < count; i++)
            for (int j = 0; j <= d; j++) force[nodes[(first + i) * (d + 1) + j]] += corner[j][i];
    }
}

/* Move the data's dual by `image`, and total variation's y by the gradient R of `ahead`. Add R^T y to `force`. */
void move_duals(int32_t dimension, int32_t cells, int32_t rows, double relaxation, const int32_t *nodes, const double *gradients,
                const double *step, const double *radius, const double *ahead, double *y, double *force,
                const double *row_step, const double *image, double *dual) {
    for (int k = 0; k < rows; k++) dual[k] += relaxation * row_step[k] * (image[k] - dual[k]) / (1.0 + row_step[k]);
    /* A constant dimension lets the compiler unroll the small loops, and take several cells at once. */
    if (dimension == 2)
        cells_of(2, cells, relaxation, nodes, gradients, step, radius, ahead, y, force);
    else
        cells_of(3, cells, relaxation, nodes, gradients, step, radius, ahead, y, force);
}
