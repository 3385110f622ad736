"""Stored documents of any format, as today's. These functions take and return JSON or TOML."""

import copy
import math
from typing import Any

Document = dict[str, Any]
MISREAD = (
    " If the files have not changed, the release that began this run misread them: it took tables"
    " and token ids for plain text, kept a book's licence, or let a chance word in a name choose a"
    " split."
)
MISREAD_TABLE = (
    " If the files have not changed, the release that began this run read them differently; see"
    " docs/upgrading.md."
)
_TABLE_DEFAULTS = {
    **dict.fromkeys(("text_column", "split_column", "delimiter", "sheet"), ""),
    **dict.fromkeys(("header", "quoting"), "auto"),
}

# What a setting was in every document that lacks it. `Config`'s defaults may change, and these
# never do. A new setting joins them with the value that behaves as if it did not exist.
DEFAULTS: Document = {
    **dict.fromkeys(("label_column", "text_column", "split_column", "drop_columns"), ""),
    **dict.fromkeys(("group_column", "series_column", "step_column", "sheet", "delimiter"), ""),
    **dict.fromkeys(("encoding", "token_dtype", "task", "init_from", "mixer_code"), ""),
    **dict.fromkeys(("kind", "header", "quoting", "decimal", "target"), "auto"),
    **dict.fromkeys(("channels_first", "interleaved", "split_apart", "pack", "trial"), False),
    **dict.fromkeys(("post_norm", "tie_dropout", "start_token"), False),
    **dict.fromkeys(("look_ahead", "keep_repeats", "as_is"), False),
    **dict.fromkeys(("channels", "window", "stride", "data_seed", "length", "differences"), 0),
    **dict.fromkeys(("train_size", "val_size", "test_size", "num_items", "num_symbols"), 0),
    **dict.fromkeys(("vocab_size", "seed", "steps", "validations", "parameters", "mlp_extra"), 0),
    **dict.fromkeys(("dropout", "position_scale", "label_smoothing", "warp", "grow"), 0.0),
    **dict.fromkeys(("epochs", "clip", "filter_factor", "position_factor"), 1.0),
    **{"source": "file", "fill_gaps": "no", "features": "mel", "permutation": "none"},
    **{"standardize": True, "mask_padding": True, "ignore_share": 0.8, "longest": 0},
    **{"preset": "quick", "mixer": "yb", "options": {}, "width": 64, "depth": 4, "mlp_ratio": 2},
    **{"gate": "none", "positions": "table", "pool": "mean", "norm": "layer", "dtype": "float32"},
    **{"batch_size": 32, "learning_rate": 3e-3, "warmup": 0.1, "weight_decay": 0.05},
    **{"max_pole_rate": 1e-3, "residual": "output", "period": 0, "file_column": ""},
}


def with_defaults(stored: Document) -> Document:
    """A document whose `config` has every setting that decides a result."""
    return stored | {"config": defaults_for(stored["config"]) | stored["config"]}


def defaults_for(config: Document) -> Document:
    """Until there were flags for these, users' data had them all switched on."""
    source = config.get("source", "file")
    own = dict.fromkeys(("look_ahead", "as_is"), source == "file")
    return copy.deepcopy(DEFAULTS) | own | {"keep_repeats": source in ("file", "text")}


def run(stored: Document) -> Document:
    """`run.json`. Format 1 lacks `given`, and the settings whose defaults are its behaviour.

    Until corpora had a reader, every file was plain text, and the flags for tables did nothing.
    """
    has_file_column = "file_column" in stored["config"]
    layout, stored = stored["preprocessing"]["layout"], {"given": [], **with_defaults(stored)}
    if layout["origin"] == "own text" and not layout.get("facts"):
        return stored | {"config": stored["config"] | _TABLE_DEFAULTS, "caveat": MISREAD}
    if layout["origin"] == "own data" and not has_file_column:
        return stored | {"caveat": MISREAD_TABLE}
    return stored


def result(stored: Document) -> Document:
    """`result.json`. Format 1 holds classifiers alone, whose error is binomial.

    A test score that is not finite was once written, and counts as a divergence.
    """
    lacking: Document = {"tuning": "not tuned", "state_size": None}
    lacking |= {} if stored["config"].get("trial") else {"test_constant_guess": None}
    stored = lacking | with_defaults(stored)
    if not math.isfinite(stored.get("test_loss", 0) + stored.get("test_rmse", 0)):
        kept = {k: v for k, v in stored.items() if not k.startswith("test_") or k in lacking}
        return kept | {"diverged": "The test score is not finite."}
    if stored["format"] > 1 or "test_accuracy" not in stored:
        return stored
    accuracy, examples = stored["test_accuracy"], stored["data"]["test"]
    error = math.sqrt(accuracy * (1 - accuracy) / examples)
    return {"objective": "classification", "test_standard_error": error, **stored}


def cell(stored: Document) -> Document:
    """`plan.json`. Format 1 keeps a recorded `choice` apart from the settings that it replaces."""
    config = stored["config"] | {"options": dict(stored["config"]["options"])}
    for name, value in stored.get("choice", {}).items():
        if name not in stored["given"]:
            table = config["options"] if name.startswith("options.") else config
            table[name.removeprefix("options.")] = value
    return with_defaults(stored | {"config": config})


def cell_without_plan(first_run: Document, tuning: Document | None, now: Document) -> Document:
    """`plan.json` for a cell from before there was one, when tuning ran one full grid.

    `now` is the config that is asked for, and gives what the run's trial or seed overrode.
    """
    stored, search, overridden = run(first_run), None, {"seed", "trial"}
    if tuning:
        grid = [trial["settings"] for trial in tuning["trials"]]
        search = {name: tuning[name] for name in ("rates", "steps", "metric", "sign")}
        search |= {"count": len(grid), "grid": grid}
        is_short = stored["config"]["trial"] and tuning["steps"]
        overridden |= {*grid[0], *(["steps"] if is_short else [])}
    config = stored["config"] | {name: now[name] for name in overridden & now.keys()}
    options = config["options"].items()
    config["options"] = {k: v for k, v in options if f"options.{k}" not in overridden}
    given = [name for name in stored["given"] if name not in overridden]
    return stored | {"config": config, "given": given, "search": search}


def history(stored: Document) -> Document:
    """In a checkpoint. Format 1 calls the first figure of any score an accuracy."""
    if "best_score" in stored:
        return stored
    rest = {k: v for k, v in stored.items() if k not in ("best_accuracy", "best_loss")}
    return rest | {"best_score": [stored["best_accuracy"], stored["best_loss"]]}


def recipe_settings(version: int, settings: Document) -> Document:
    """Until format 3, no mixer was told the period."""
    return settings if version > 2 else {"period": 0} | settings


def recipe_presets(version: int, settings: Document, presets: Document) -> Document:
    """In format 1, a preset also overrides a mixer's table under `[settings]`."""

    def overriding(general: Document, own: Document) -> Document:
        shared = {name: general[name] for name in own.keys() & general.keys() - {"mixers"}}
        if {"steps", "epochs"} & own.keys():
            shared |= {name: general[name] for name in ("steps", "epochs") if name in general}
        return shared

    def merged(weaker: Document, stronger: Document) -> Document:
        both = (k for k in weaker.keys() & stronger.keys() if isinstance(weaker[k], dict))
        tables = {k: merged(weaker[k], stronger[k]) for k in both if isinstance(stronger[k], dict)}
        weaker = {k: v for k, v in weaker.items() if k != "steps" or "epochs" not in stronger}
        return weaker | stronger | tables

    def upgraded(preset: Document) -> Document:
        repeated = {m: overriding(preset, own) for m, own in settings.get("mixers", {}).items()}
        return preset | {"mixers": merged(repeated, preset.get("mixers", {}))}

    return presets if version > 1 else {name: upgraded(table) for name, table in presets.items()}
