"""`python -m yb_jax` is `yb-jax`."""

from yb_jax.cli import run

if __name__ == "__main__":
    run()
