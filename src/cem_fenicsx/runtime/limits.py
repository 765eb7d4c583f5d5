"""Sizes past which input is refused before any long work. All lie well above real use."""

MAX_ELECTRODES = 1024
MAX_MESH_CELLS = 50_000_000
MAX_DATA_FILE_BYTES = 2**30
MAX_MESH_FILE_BYTES = 2**33
MAX_SETUP_FILE_BYTES = 2**24
MAX_DENSE_PRIOR_NODES = 8000
