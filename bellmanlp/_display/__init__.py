"""Plots, and the HTML pages of the report and the paper."""
