"""One solve: the loop, its context and result, its bounds, and where it searches."""
