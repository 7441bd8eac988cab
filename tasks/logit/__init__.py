"""Taste shocks: a Bellman operator whose policies mix their options by logit probabilities."""
