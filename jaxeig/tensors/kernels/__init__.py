"""Index tables and array routines that the storages are built on."""
