"""From experiment files and sweeps to checked points."""
