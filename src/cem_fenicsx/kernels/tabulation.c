// Runs a kernel that FFCx has compiled over many cells. The macro `scalar` is a real or complex type.
#include <stdint.h>

typedef void kernel(scalar *, const scalar *, const scalar *, const double *, const int *, const uint8_t *, void *);

// Add to the `size` entries of `out` for each of `count` cells the integrals that its `parts` name. Bit s stands for
// facet s, or for a cell integral bit 0 for the cell. A cell has `width` coefficients and `length` coordinates.
void tabulate(int64_t address, int64_t count, const int32_t *parts, int64_t width, const scalar *coefficients,
              const scalar *constants, int64_t length, const double *corners, int64_t size, scalar *out) {
    const uint8_t permutation = 0;
    for (int64_t cell = 0; cell < count; cell++)
        for (int side = 0; parts[cell] >> side; side++)
            if (parts[cell] >> side & 1)
                ((kernel *)(intptr_t)address)(out + cell * size, coefficients + cell * width, constants,
                                              corners + cell * length, &side, &permutation, 0);
}
