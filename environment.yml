# `make` builds .venv from this. For an environment of your own, run `pip install .` in it.
name: cem-fenicsx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  # Left free, this may become BLIS, which comes with the slow reference LAPACK.
  - libblas=*=*openblas
  - mpich
  - c-compiler
  - mesalib
  - h5py>=3.11
  - lazy_loader>=0.4
  - matplotlib-base>=3.8.4
  - numpy>=2
  - openpyxl>=3.1
  - pillow>=10.2
  - plotly>=5.20
  - psutil>=5.9.4
  - python-gmsh>=4.13
  - pyvista>=0.47
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - vtk>=9.4.2
  - pip
