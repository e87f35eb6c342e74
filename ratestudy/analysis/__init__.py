"""Import paths that programs use."""
