"""The TSERT archive: layout, atomic appends, reading and verifying. Only this package uses h5py."""
