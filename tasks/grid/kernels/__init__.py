"""The compiled array functions of the grid."""
