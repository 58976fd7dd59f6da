"""The HDF5 files of one solution and of one checkpoint."""
