"""`make tpu`: whether each step fits one TPU v5e, and what the compiler expects it to cost."""

import os

# Before JAX loads the TPU library, which would otherwise ask a cloud host for metadata.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-1",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_LOG_DIR="disabled",
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_COMPILATION_CACHE="false",
)

import sys

from benchmarks.tpu.estimates import main

sys.exit(main(sys.argv[1:]))
