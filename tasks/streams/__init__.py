"""Working on a problem a few states at a time, with a spline in place of an array."""
