"""The speed benchmark: yb-jax beside plain JAX and PyTorch."""
