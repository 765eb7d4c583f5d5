// The Jacobian of a model with linear elements, in single precision, for WIDTH electrodes in DIMENSION dimensions.
#include <stdint.h>
#include <string.h>

#define PAIRS (WIDTH * (WIDTH - 1) / 2)

// Set row i of `rows` to Σ_c shares[c, i] factors[c] e_kᵀ M_c e_l for the pairs k < l, and the last of the `count` rows
// to Σ_c e_kᵀ M_c e_l. e_k holds the differences of column k of `fields` from the first corner of cell c to its others,
// and M_c is that cell's matrix in `metrics`. `shares` is sparse, with compressed rows.
void pair_products(int64_t cells, const int32_t *corners, const int32_t *starts, const int32_t *columns,
                   const float *shares, int64_t count, float *restrict rows, const double *fields,
                   const double *metrics, const double *factors) {
    float total[PAIRS] = {0}, products[PAIRS + WIDTH], fluxes[DIMENSION][2 * WIDTH] = {{0}};
    memset(rows, 0, sizeof(float) * PAIRS * count);
    for (int64_t c = 0; c < cells; c++, corners += DIMENSION + 1, metrics += DIMENSION * DIMENSION) {
        float slopes[DIMENSION][WIDTH];
        for (int a = 0; a < DIMENSION; a++)
            for (int k = 0; k < WIDTH; k++)
                slopes[a][k] = fields[(int64_t)corners[a + 1] * WIDTH + k] - fields[(int64_t)corners[0] * WIDTH + k];
        for (int a = 0; a < DIMENSION; a++)
            for (int k = 0; k < WIDTH; k++) {
                float sum = 0;
                for (int b = 0; b < DIMENSION; b++) sum += (float)metrics[a * DIMENSION + b] * slopes[b][k];
                fluxes[a][k] = sum;
            }
        // Each run has the full width, which vectorises, and the next one overwrites what is too much.
        for (int k = 0, at = 0; k < WIDTH - 1; at += WIDTH - ++k)
#pragma GCC unroll 1
            for (int l = 0; l < WIDTH; l++) {
                float sum = 0;
                for (int a = 0; a < DIMENSION; a++) sum += slopes[a][k] * fluxes[a][k + 1 + l];
                products[at + l] = sum;
            }
        for (int p = 0; p < PAIRS; p++) total[p] += products[p];
        for (int32_t e = starts[c]; e < starts[c + 1]; e++) {
            const float share = shares[e] * factors[c];
            float *row = rows + (int64_t)columns[e] * PAIRS;
            for (int p = 0; p < PAIRS; p++) row[p] += share * products[p];
        }
    }
    memcpy(rows + (count - 1) * PAIRS, total, sizeof total);
}
