"""Experiments and timings that are run from a clone, through the Makefile."""
