"""# Real data

The KIT4 tank of Hauptmann, Kolehmainen, Mach, Savolainen, Seppänen and Siltanen (2017), with a plastic triangle and a
metal ring. Download the `.mat` files of doi 10.5281/zenodo.1203914, and name their folder as the argument.
"""

import sys
from pathlib import Path

import numpy as np

import cem_fenicsx as cem

if len(sys.argv) != 2:
    sys.exit(__doc__)
folder, setup = Path(sys.argv[1]), cem.read_setup("kit4")
water, target = (cem.read_data(folder / name, setup) for name in ("datamat_1_0.mat", "datamat_4_1.mat"))

model = cem.ForwardModel(setup.build_body(), water.protocol)
reconstructor = cem.Reconstructor.from_setup(setup, model, water.frames)
result = reconstructor(target.frames, uncertainty=True)
result.save("real_data", segment=True, overwrite=True)

rows, _ = np.nonzero(result.segmentation() == 2)
if model.comm.rank == 0:
    print(f"Water: {result.background:.4f} S/m")
    print(f"Height of the ring: {0.14 - 0.28 * (rows.mean() + 0.5) / 256:.4f} m")
