"""Continuous choices: a product problem in which some choices may lie between their options."""
