"""What a worker computes: problem forms, block search, policy evaluation, distributions."""
