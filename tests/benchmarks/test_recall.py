import json

from benchmarks import recall


def test_each_point_is_a_run_with_that_many_pairs(tmp_path):
    sizes = {"train_size": 32, "val_size": 8, "test_size": 8, "depth": 1, "validations": 1}
    points = recall.measure(tmp_path, ["yb_causal"], [max(recall.PAIRS)], [4, 8], steps=2, **sizes)
    assert [(p.pairs, p.width) for p in points] == [(64, 4), (64, 8)]
    assert points[1].state == 2 * points[0].state > 0
    run = json.loads((tmp_path / "pairs64-width8/mqar/yb_causal/seed0/result.json").read_text())
    assert run["test_scored"] == 8 * 64 and points[1].accuracies == [run["test_accuracy"]]
    assert f"{run['test_accuracy']:.3f}" in recall.table(points)
    recall.plot(points, tmp_path / "recall.png")
    assert (tmp_path / "recall.png").read_bytes().startswith(b"\x89PNG")
