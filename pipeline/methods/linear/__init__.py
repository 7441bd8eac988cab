"""Linear tensor splines, fitted by block pivots on their knots and lifted into bounds."""
