"""The exact filter, and its choice of grid."""
