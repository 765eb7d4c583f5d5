// Sums over the cells of a mesh. The macros are `scalar`, a real or complex type; DIMENSION; NODES, the dofs of a
// cell; and WIDTH, the columns of a block of potentials. `place` is scratch, with one entry a dof.
#include <stdint.h>

enum { CORNERS = DIMENSION + 1, METRIC = DIMENSION * CORNERS / 2 };

// Add `count` local tensors of size × size to a matrix in compressed rows.
void scatter(const int64_t *starts, const int32_t *columns, scalar *restrict values, int32_t *restrict place,
             int64_t count, int64_t size, const int32_t *dofs, const scalar *tensors) {
    for (int64_t local = 0; local < count * size; local++) {
        const int64_t first = starts[dofs[local]];
        const int32_t length = starts[dofs[local] + 1] - first, *near = dofs + local / size * size;
        for (int32_t k = 0; k < length; k++) place[columns[first + k]] = k;
        for (int64_t j = 0; j < size; j++) values[first + place[near[j]]] += tensors[local * size + j];
    }
}

// Add to `out`, for each of `count` vertices, (∂A/∂σ there) · fields at the `height` dofs of its patch. The vertex is
// corner m % CORNERS of cell m / CORNERS, for each of its `members` m.
void fluxes(const int32_t *starts, const int32_t *members, const int32_t *dofs, const double *metrics,
            const double *reference, const scalar *fields, int32_t *restrict place, int64_t count, int64_t height,
            const int32_t *vertices, const int32_t *patches, scalar *restrict out) {
    for (int64_t v = 0; v < count; v++) {
        for (int64_t row = v * height; row < (v + 1) * height; row++) place[patches[row]] = row;
        for (int32_t k = starts[vertices[v]]; k < starts[vertices[v] + 1]; k++) {
            const int64_t cell = members[k] / CORNERS, corner = members[k] % CORNERS;
            double tensor[NODES * NODES];
            for (int e = 0; e < NODES * NODES; e++) {
                tensor[e] = 0;
                for (int g = 0; g < METRIC; g++)
                    tensor[e] += metrics[cell * METRIC + g] * reference[(corner * METRIC + g) * NODES * NODES + e];
            }
            const scalar *near[NODES];
            for (int j = 0; j < NODES; j++) near[j] = fields + (int64_t)dofs[cell * NODES + j] * WIDTH;
            for (int i = 0; i < NODES; i++) {
                scalar *restrict flux = out + (int64_t)place[dofs[cell * NODES + i]] * WIDTH;
                for (int c = 0; c < WIDTH; c++) {
                    scalar sum = flux[c];
                    for (int j = 0; j < NODES; j++) sum += tensor[i * NODES + j] * near[j][c];
                    flux[c] = sum;
                }
            }
        }
    }
}

// out += Wᵀ · rows, where the `count` rows of length `size` belong to the given rows of the sparse matrix W. A row of
// `out` whose `visits` are 0 counts as zero and is not read, which spares a pass over the whole Jacobian.
void spread(const int32_t *starts, const int32_t *columns, const double *weights, int32_t *visits,
            scalar *restrict out, int64_t count, int64_t size, const int32_t *vertices, const scalar *rows) {
    for (int64_t v = 0; v < count; v++)
        for (int32_t k = starts[vertices[v]]; k < starts[vertices[v] + 1]; k++) {
            scalar *restrict sum = out + columns[k] * size;
            if (visits[columns[k]]++)
                for (int64_t c = 0; c < size; c++) sum[c] += weights[k] * rows[v * size + c];
            else
                for (int64_t c = 0; c < size; c++) sum[c] = weights[k] * rows[v * size + c];
        }
}
