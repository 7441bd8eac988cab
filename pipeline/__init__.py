"""The coordinator: methods, master LPs, sweeps, clusters and checkpoints."""
