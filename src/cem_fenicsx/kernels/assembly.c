// Sums over the cells of a mesh. The macros are `scalar` and `entry`, the real or complex types of potentials and of
// cells' matrices; `narrow` and `weight`, which are `scalar` and its real part in the precision of the Jacobian's
// products; DIMENSION; NODES, the dofs of a cell; and WIDTH, the columns of a block of potentials. `place` is
// scratch, with one entry a dof.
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

// Add a cell's matrix times the `fields` at its dofs to the rows of `out` that `place` gives those dofs.
static inline void add_product(const entry *tensor, const int32_t *dofs, const scalar *fields, const int32_t *place,
                               scalar *restrict out) {
    const scalar *near[NODES];
    for (int j = 0; j < NODES; j++) near[j] = fields + (int64_t)dofs[j] * WIDTH;
    for (int i = 0; i < NODES; i++) {
        scalar *restrict flux = out + (int64_t)place[dofs[i]] * WIDTH;
        for (int c = 0; c < WIDTH; c++) {
            scalar sum = flux[c];
            for (int j = 0; j < NODES; j++) sum += tensor[i * NODES + j] * near[j][c];
            flux[c] = sum;
        }
    }
}

// Add to `out`, for each of `count` vertices, (∂A/∂σ there) · fields at the `height` dofs of its patch. The vertex is
// corner m % CORNERS of cell m / CORNERS, for each of its `members` m. `near` gets the fields at the same dofs, less
// those at the first one: ∂A/∂σ ignores a constant, which in a good conductor would take up all the digits.
void fluxes(const int32_t *starts, const int32_t *members, const int32_t *dofs, const double *metrics,
            const weight *reference, const scalar *fields, int32_t *restrict place, int64_t count, int64_t height,
            const int32_t *vertices, const int32_t *patches, narrow *restrict out, narrow *restrict near) {
    for (int64_t v = 0; v < count; v++) {
        const scalar *first = fields + (int64_t)patches[v * height] * WIDTH;
        for (int64_t row = v * height; row < (v + 1) * height; row++) {
            place[patches[row]] = row;
            for (int c = 0; c < WIDTH; c++) near[row * WIDTH + c] = fields[(int64_t)patches[row] * WIDTH + c] - first[c];
        }
        for (int32_t k = starts[vertices[v]]; k < starts[vertices[v] + 1]; k++) {
            const int64_t cell = members[k] / CORNERS, corner = members[k] % CORNERS;
            weight tensor[NODES * NODES];
            for (int e = 0; e < NODES * NODES; e++) {
                tensor[e] = 0;
                for (int g = 0; g < METRIC; g++)
                    tensor[e] += (weight)metrics[cell * METRIC + g] * reference[(corner * METRIC + g) * NODES * NODES + e];
            }
            narrow own[NODES][WIDTH];
            for (int j = 0; j < NODES; j++)
                for (int c = 0; c < WIDTH; c++) own[j][c] = near[(int64_t)place[dofs[cell * NODES + j]] * WIDTH + c];
            for (int i = 0; i < NODES; i++) {
                narrow *restrict flux = out + (int64_t)place[dofs[cell * NODES + i]] * WIDTH;
                for (int c = 0; c < WIDTH; c++) {
                    narrow sum = flux[c];
                    for (int j = 0; j < NODES; j++) sum += tensor[i * NODES + j] * own[j][c];
                    flux[c] = sum;
                }
            }
        }
    }
}

// The same as `fluxes`, from the stored `derivatives` of each cell's matrix by σ at each of its corners.
void stored_fluxes(const int32_t *starts, const int32_t *members, const int32_t *dofs, const entry *derivatives,
                   const scalar *fields, int32_t *restrict place, int64_t count, int64_t height,
                   const int32_t *vertices, const int32_t *patches, scalar *restrict out) {
    for (int64_t v = 0; v < count; v++) {
        for (int64_t row = v * height; row < (v + 1) * height; row++) place[patches[row]] = row;
        for (int32_t k = starts[vertices[v]]; k < starts[vertices[v] + 1]; k++) {
            const int64_t member = members[k];
            add_product(derivatives + member * NODES * NODES, dofs + member / CORNERS * NODES, fields, place, out);
        }
    }
}

// The rate at which a cell's metric M = |det J| J⁻¹AJ⁻ᵀ changes as its corners move: tr(B) M − B M − M Bᵀ, where
// B = J⁻¹ dJ. Each of `points` and `velocity` has three numbers a node.
static inline void metric_rates(const int32_t *nodes, const double *points, const double *velocity,
                                const double *metric, double *rates) {
    double arms[3][3] = {[2][2] = 1}, moves[3][3], m[3][3], b[3][3] = {0}, determinant = 0;
    for (int a = 0, g = 0; a < DIMENSION; a++) {
        for (int k = 0; k < 3; k++) {
            arms[a][k] = points[3 * (int64_t)nodes[a + 1] + k] - points[3 * (int64_t)nodes[0] + k];
            moves[a][k] = velocity[3 * (int64_t)nodes[a + 1] + k] - velocity[3 * (int64_t)nodes[0] + k];
        }
        for (int e = a; e < DIMENSION; e++) m[a][e] = m[e][a] = metric[g++];
    }
    for (int a = 0; a < DIMENSION; a++)
        for (int k = 0; k < 3; k++) {
            const double *u = arms[(a + 1) % 3], *v = arms[(a + 2) % 3];
            const double normal = u[(k + 1) % 3] * v[(k + 2) % 3] - u[(k + 2) % 3] * v[(k + 1) % 3];
            if (a == 0) determinant += normal * arms[0][k];
            for (int e = 0; e < DIMENSION; e++) b[a][e] += normal * moves[e][k];
        }
    for (int a = 0, g = 0; a < DIMENSION; a++)
        for (int e = a; e < DIMENSION; e++) {
            double rate = 0;
            for (int k = 0; k < DIMENSION; k++) rate += b[k][k] * m[a][e] - b[a][k] * m[k][e] - m[a][k] * b[e][k];
            rates[g++] = rate / determinant;
        }
}

// Add to `out` (the rate at which K(σ) changes as the mesh moves) · fields, at the `height` dofs of the `patch` of the
// `count` cells that move. `nodes` are the cells' rows of `points` and `velocity`, and `vertices` those of σ.
void moved_fluxes(const int32_t *nodes, const double *points, const double *velocity, const int32_t *vertices,
                  const entry *conductivity, const int32_t *dofs, const double *metrics, const double *reference,
                  const scalar *fields, int32_t *restrict place, int64_t count, const int32_t *cells, int64_t height,
                  const int32_t *patch, scalar *restrict out) {
    for (int64_t row = 0; row < height; row++) place[patch[row]] = row;
    for (int64_t k = 0; k < count; k++) {
        const int64_t cell = cells[k];
        double rates[METRIC];
        entry factors[CORNERS * METRIC], tensor[NODES * NODES] = {0};
        metric_rates(nodes + cell * CORNERS, points, velocity, metrics + cell * METRIC, rates);
        for (int f = 0; f < CORNERS * METRIC; f++)
            factors[f] = conductivity[vertices[cell * CORNERS + f / METRIC]] * rates[f % METRIC];
        for (int f = 0; f < CORNERS * METRIC; f += METRIC)
            for (int e = 0; e < NODES * NODES; e++)
                for (int g = 0; g < METRIC; g++) tensor[e] += factors[f + g] * reference[(f + g) * NODES * NODES + e];
        add_product(tensor, dofs + cell * NODES, fields, place, out);
    }
}

// out += Wᵀ · rows[:, kept], where the `count` rows of the given `length` belong to the given rows of the sparse matrix
// W. A row of `out` whose `visits` are 0 counts as zero and is not read, which spares a pass over the whole Jacobian.
// `row` is scratch for the `size` entries that are kept.
void spread(const int32_t *starts, const int32_t *columns, const double *weights, int32_t *visits,
            scalar *restrict out, int64_t size, const int32_t *kept, scalar *restrict row, int64_t count,
            int64_t length, const int32_t *vertices, const narrow *rows) {
    for (int64_t v = 0; v < count; v++) {
        for (int64_t c = 0; c < size; c++) row[c] = rows[v * length + kept[c]];
        for (int32_t k = starts[vertices[v]]; k < starts[vertices[v] + 1]; k++) {
            scalar *restrict sum = out + columns[k] * size;
            if (visits[columns[k]]++)
                for (int64_t c = 0; c < size; c++) sum[c] += weights[k] * row[c];
            else
                for (int64_t c = 0; c < size; c++) sum[c] = weights[k] * row[c];
        }
    }
}
