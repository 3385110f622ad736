"""Compiling the trainer's step for a TPU, on a machine without one."""
