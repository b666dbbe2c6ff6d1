# conda-forge's build of FEniCSx. The scripts make this environment if they find no DOLFINx, and add
# the versions of scripts/constraints.txt on top.
name: heston-rb
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.0
  - fenics-basix=0.11.0
  - fenics-ffcx=0.11.0
  - fenics-ufl=2026.1.0
  - petsc=3.25.4=real*
  - petsc4py=3.25.4
  - slepc=3.25.1=real*
  - slepc4py=3.25.1
  - mpich=5.0.1
  - mpi4py=4.1.2
  - numpy=2.5.4
  # The solver would otherwise take BLIS, with the unoptimised reference LAPACK.
  - libblas=*=*openblas
