"""Token mixers as Flax Linen modules, all called as `mixer(x, mask=None)`."""

from yb_jax.layers.base import FlowMixer, Mixer
from yb_jax.layers.contract import check_mixer
from yb_jax.layers.deltaproduct import DeltaProductMixer
from yb_jax.layers.fnet import FNetMixer
from yb_jax.layers.gated_conv import GatedConvMixer
from yb_jax.layers.gated_deltanet import GatedDeltaNetMixer
from yb_jax.layers.groups import param_groups
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.kda import KDAMixer
from yb_jax.layers.lru import LRUMixer
from yb_jax.layers.mamba2 import Mamba2Mixer
from yb_jax.layers.mamba3 import Mamba3Mixer
from yb_jax.layers.multires import MultiresMixer
from yb_jax.layers.none import NoMixer
from yb_jax.layers.registry import MIXERS, make_mixer
from yb_jax.layers.rg_lru import RGLRUMixer
from yb_jax.layers.s4d_lin import S4DLinMixer
from yb_jax.layers.s5 import S5Mixer
from yb_jax.layers.streaming import StreamingMixer
from yb_jax.layers.transformer import TransformerMixer
from yb_jax.layers.yb import YBMixer
from yb_jax.layers.yb_brickwall import YBBrickwallMixer
from yb_jax.layers.yb_causal import YBCausalMixer
from yb_jax.layers.yb_circuit import YBCircuitMixer
from yb_jax.layers.yb_dense import YBDenseMixer, YBLocalMixer
from yb_jax.layers.yb_directed import YBDirectedMixer
from yb_jax.layers.yb_frame import YBFrameMixer
from yb_jax.layers.yb_multiscale import YBMultiscaleMixer
from yb_jax.layers.yb_selective import YBSelectiveMixer
from yb_jax.layers.yb_tower import YBTowerMixer

__all__ = [
    "MIXERS",
    "DeltaProductMixer",
    "FNetMixer",
    "FlowMixer",
    "GatedConvMixer",
    "GatedDeltaNetMixer",
    "Guarantee",
    "KDAMixer",
    "LRUMixer",
    "Mamba2Mixer",
    "Mamba3Mixer",
    "Mixer",
    "MultiresMixer",
    "NoMixer",
    "RGLRUMixer",
    "S4DLinMixer",
    "S5Mixer",
    "StreamingMixer",
    "TransformerMixer",
    "YBBrickwallMixer",
    "YBCausalMixer",
    "YBCircuitMixer",
    "YBDenseMixer",
    "YBDirectedMixer",
    "YBFrameMixer",
    "YBLocalMixer",
    "YBMixer",
    "YBMultiscaleMixer",
    "YBSelectiveMixer",
    "YBTowerMixer",
    "check_mixer",
    "make_mixer",
    "param_groups",
]
