"""Optimiser groups, declared where each parameter is.

A parameter's group is a suffix of its name, as in `log_step__pole`. It therefore survives
`nn.scan`, NNX and checkpoints, and a bare tree of parameters is enough to build an optimiser.
"""

import sys
from typing import Any, Literal, get_args

import jax

Group = Literal["weight", "no_decay", "filter", "pole", "decayed_pole", "recurrence", "position"]
GROUPS: tuple[str, ...] = get_args(Group)
# Known by name, since `nn.scan` stacks them into matrices.
_VECTORS = ("bias", "scale", "gain")


def grouped_name(name: str, group: Group) -> str:
    """The name under which a parameter joins `group`."""
    return f"{name}__{group}"


def param_groups(params: Any) -> Any:
    """A tree like `params` that holds each parameter's group, for `optax.multi_transform`.

    | Group | Holds |
    |---|---|
    | `filter` | weights of a generator or a kernel |
    | `pole` | poles and step sizes, which need a low rate and no decay |
    | `decayed_pole` | S5's input matrix on Path-X: the poles' rate, with decay |
    | `recurrence` | the LRU's recurrence and input matrix: half the rate, no decay |
    | `position` | learned positions |
    | `weight`, `no_decay` | undeclared matrices; undeclared biases, scales and vectors |
    """

    def group_of(path: Any, leaf: Any) -> str:
        keys = [str(entry.key) for entry in path if isinstance(entry, jax.tree_util.DictKey)]
        name = keys[-1] if keys else ""
        _, marked, suffix = name.rpartition("__")
        if marked and suffix in GROUPS:
            return suffix
        return "weight" if getattr(leaf, "ndim", 0) > 1 and name not in _VECTORS else "no_decay"

    # An NNX variable gets a bare label, since `nnx.Optimizer` hands optax bare arrays. NNX is
    # slow to import, and whoever has such a variable has imported it.
    variable: Any = getattr(sys.modules.get("flax.nnx"), "Variable", ())
    return jax.tree_util.tree_map_with_path(
        group_of, params, is_leaf=lambda node: isinstance(node, variable)
    )
