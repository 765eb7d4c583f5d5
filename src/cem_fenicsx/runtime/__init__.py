"""What the package needs of the machine: MPI, PETSc, a C compiler, other processes, and limits of size."""
