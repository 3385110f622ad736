"""Pure functions on arrays: the integrable algebra, and what the mixers compute."""

from yb_jax.ops.bricks import brickwall
from yb_jax.ops.convolution import long_convolution
from yb_jax.ops.exponential import expm
from yb_jax.ops.flows import DenseGenerator, Generator, flow, spectral_generator
from yb_jax.ops.fnet import fourier_mix
from yb_jax.ops.integrable.algebra import (
    anticommutator,
    clifford_residual,
    commutator,
    extraspecial_residuals,
    ising_densities,
    ising_exchange_residuals,
    majorana,
    majoranas,
    multisite_operator,
    pauli,
)
from yb_jax.ops.integrable.free_fermion import (
    free_fermion_gate,
    gudermannian,
    ising_generator,
    many_body_spectrum,
    rotation,
    rotation_ybe_residual,
    single_particle_action,
)
from yb_jax.ops.integrable.gate_learning import anticommutator_loss, involution, learn_gates
from yb_jax.ops.integrable.transfer import boost_charges, boost_operator, monodromy, transfer_matrix
from yb_jax.ops.integrable.yang_baxter import gybe_residual, r_matrix, ybe_residual
from yb_jax.ops.keyed_sweeps import keyed_sweep
from yb_jax.ops.modes import mode_kernel
from yb_jax.ops.parameterizations import (
    antisymmetric,
    banded_toeplitz,
    harmonic_phase,
    pole_phase,
    shift_phase,
)
from yb_jax.ops.precision import double_precision
from yb_jax.ops.softmax_attention import attention, rotary
from yb_jax.ops.staircase import Sweeps, sweep

__all__ = [
    "DenseGenerator",
    "Generator",
    "Sweeps",
    "anticommutator",
    "anticommutator_loss",
    "antisymmetric",
    "attention",
    "banded_toeplitz",
    "boost_charges",
    "boost_operator",
    "brickwall",
    "clifford_residual",
    "commutator",
    "double_precision",
    "expm",
    "extraspecial_residuals",
    "flow",
    "fourier_mix",
    "free_fermion_gate",
    "gudermannian",
    "gybe_residual",
    "harmonic_phase",
    "involution",
    "ising_densities",
    "ising_exchange_residuals",
    "ising_generator",
    "keyed_sweep",
    "learn_gates",
    "long_convolution",
    "majorana",
    "majoranas",
    "many_body_spectrum",
    "mode_kernel",
    "monodromy",
    "multisite_operator",
    "pauli",
    "pole_phase",
    "r_matrix",
    "rotary",
    "rotation",
    "rotation_ybe_residual",
    "shift_phase",
    "single_particle_action",
    "spectral_generator",
    "sweep",
    "transfer_matrix",
    "ybe_residual",
]
