"""What `yb-jax list` prints."""

from yb_jax.layers.registry import MIXERS, option_defaults
from yb_jax.training.settings.recipes import load_recipe, task_names


def describe() -> str:
    lines = ["Tasks (each with the presets quick, standard, paper and lra):"]
    lines += [f"  {name:<15} {load_recipe(name).description}" for name in task_names()]
    lines += ["", "Mixers, with their options (--option=NAME=VALUE):"]
    for name, mixer in MIXERS.items():
        summary = (mixer.__doc__ or "").strip().partition("\n")[0].replace("`", "")
        defaults = option_defaults(mixer)
        shown = (
            f"{key}={_brief(value)}"
            for key, value in defaults.items()
            if key not in ("param_dtype", "kernel_init")
        )
        lines += [f"  {name:<15} {summary}", f"  {'':<15}   {' '.join(shown)}"]
    lines.append(f"  {'linear':<15} A control with no blocks: logistic or ridge regression.")
    return "\n".join(lines)


def _brief(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_brief, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()
