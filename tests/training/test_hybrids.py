import pytest

from tests.helpers import ROOT, TINY, tiny_config
from yb_jax.comparison import sweep
from yb_jax.errors import UsageError
from yb_jax.layers import param_groups
from yb_jax.training import load_run, make_config
from yb_jax.training.settings.mixers import short_name, sources_of


@pytest.mark.slow
def test_a_hybrid_alternates_takes_options_tunes_and_reports(tmp_path):
    recipe = '[settings]\nsource = "parity"\n[tune]\noptions.num_sweeps = [2]\n'
    (tmp_path / "mine.toml").write_text(recipe + "[settings.mixers.lru]\noptions.num_states = 3")
    settings = {**TINY, "depth": 3, "steps": 2, "validations": 1, "options": {"lru.max_phase": 1.0}}
    mixers, task = ["yb_causal+lru"], str(tmp_path / "mine.toml")
    outcome = sweep(
        [task], mixers, workdir=tmp_path, workers=1, tune=True, rates=[0.01], **settings
    )
    assert "| yb_causal+lru " in outcome.report and "yb_causal.num_sweeps=2" in outcome.report
    run = load_run(tmp_path / "mine/yb_causal+lru/seed0")
    own = {"lru.causal": True, "lru.num_states": 3, "lru.max_phase": 1.0, "lru.min_radius": 0.9}
    assert run.config.options == {**own, "yb_causal.num_sweeps": 2}
    groups = [set(param_groups(run.params[f"block_{n}"]["mixer"]).values()) for n in range(3)]
    assert ["recurrence" in group for group in groups] == [False, True, False]
    assert [state.shape for state in run.model.init_state((1,))] == [
        (1, 2, 8),
        (1, 3, 1),
        (1, 2, 8),
    ]


def test_an_option_goes_to_every_part_that_has_it_unless_one_is_named():
    options = {"num_heads": 2, "mamba2.num_heads": 4}
    config = tiny_config("yb+yb_selective+mamba2", depth=3, options=options)
    assert config.options == {"yb_selective.num_heads": 2, "mamba2.num_heads": 4}


def test_a_plus_in_a_path_is_no_hybrid():
    own = f"{ROOT}/examples/own_mixer.py:ShortConvolution"
    assert sources_of(f"yb+{own}+lru") == ["yb", own, "lru"]
    assert short_name("/c++/mine.py:Mine") == "Mine"


@pytest.mark.parametrize(
    ("task", "mixer", "options", "message"),
    [
        ("induction", "yb+mamba", {}, "Unknown mixer 'mamba'"),
        ("induction", "yb+", {}, "Unknown mixer ''"),
        ("induction", "yb+lru+fnet", {}, "needs 3 blocks"),
        ("induction", "yb+lru", {"yb.causal": True}, "Unknown yb option"),
        ("text_lm", "lru+yb", {}, "yb sees later tokens"),
    ],
)
def test_bad_hybrids(task, mixer, options, message):
    with pytest.raises(UsageError, match=message):
        make_config(task, mixer, options=options)


def test_a_back_end_goes_only_to_the_mixers_that_have_it():
    for backend, owner in (("fft", "yb"), ("jax", "mamba2")):
        config = tiny_config("yb+mamba2", depth=2, options={"backend": backend})
        assert config.options == {f"{owner}.backend": backend}
    with pytest.raises(UsageError, match="No mixer here has the backend 'fft'"):
        tiny_config("mamba2", options={"backend": "fft"})
