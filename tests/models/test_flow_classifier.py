import jax
import numpy as np
import pytest
import scipy.special

from tests.helpers import gap, jitted, make_mixer
from yb_jax.errors import UsageError
from yb_jax.models import FlowClassifier

BITS = np.random.RandomState(0).randint(2, size=(30, 12))
BUDGETS = np.array([0.25, 0.5, 1.0])


def build(name, **options):
    model = FlowClassifier(make_mixer(name, **options), channels=4, hidden=8)
    return model, jax.jit(model.init)(jax.random.key(0, impl="rbg"), BITS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yb", "yb_multiscale", "yb_directed", "yb_dense", "yb_local"])
def test_budgets_and_increments_agree_with_single_calls(name):
    (model, variables), mask = build(name), np.broadcast_to(np.arange(12) < 9, BITS.shape)
    single = np.array([jitted(model)(variables, BITS, mask, s) for s in BUDGETS.tolist()])
    assert gap(jitted(model, "at_budgets")(variables, BITS, BUDGETS, mask), single) < 1e-5
    assert gap(single[0], single[2]) > 1e-2

    advance = jax.jit(lambda state, increment: state.advance(increment))
    for increments in ([0.1, 1.2, -0.3], [-0.3, 0.1, 1.2]):
        state = jitted(model, "start")(variables, BITS, mask)
        for increment in increments:
            state = advance(state, increment)
        assert gap(state.budget, 1) < 1e-6
        assert gap(jitted(model, "read")(variables, state), single[2]) < 5e-5


def test_budgets_share_one_forward_transform():
    model, variables = build("yb", backend="fft")
    assert (
        jitted(model, "at_budgets").lower(variables, BITS, BUDGETS).as_text().count("type = RFFT")
        == 1
    )


def test_each_example_stops_at_its_first_confident_budget():
    model, variables = build("yb_dense", init_scale=0.5)
    logits = np.asarray(jitted(model, "at_budgets")(variables, BITS, BUDGETS))
    confidence = scipy.special.softmax(logits, -1).max(-1)
    threshold = np.quantile(confidence, 0.7)
    stopped = jitted(model, "until_confident")(variables, BITS, BUDGETS, threshold)
    for example, row in enumerate(confidence.T):
        first = next((i for i, value in enumerate(row) if value >= threshold), 2)
        assert stopped.budget[example] == BUDGETS[first]
        assert stopped.confident[example] == (row.max() >= threshold)
        assert gap(stopped.logits[example], logits[first, example]) < 1e-6
    assert len(set(stopped.budget.tolist())) > 1


def test_only_a_flow_has_a_budget():
    with pytest.raises(UsageError, match="not a flow"):
        build("yb_brickwall")


def test_the_loss_is_the_mean_cross_entropy_over_the_budgets():
    (model, variables), labels = build("yb_multiscale"), BITS[:, -1]
    logits = np.asarray(jitted(model, "at_budgets")(variables, BITS, BUDGETS), float)
    each = -scipy.special.log_softmax(logits, -1)[:, np.arange(len(BITS)), labels].mean(1)
    loss = float(jitted(model, "loss")(variables, BITS, labels, BUDGETS))
    assert loss == pytest.approx(each.mean(), abs=1e-5) != each[-1]


def test_the_calibrated_threshold_is_the_lowest_that_keeps_the_accuracy():
    model, variables = build("yb_multiscale")
    bound, exits = model.bind(variables), jitted(model, "until_confident")
    logits = np.asarray(jitted(model, "at_budgets")(variables, BITS, BUDGETS))
    labels, sure = logits[-1].argmax(-1), scipy.special.softmax(logits, -1).max(-1)

    def accuracy(threshold):
        return (exits(variables, BITS, BUDGETS, threshold).logits.argmax(-1) == labels).mean()

    found = bound.calibrate(BITS, labels, 0.95, BUDGETS)
    assert accuracy(found - 1e-6) >= 0.95 > accuracy(sure[sure < found - 1e-6].max() - 1e-6)
    assert bound.calibrate(BITS, 1 - labels, 0.95, BUDGETS) == np.inf
    with pytest.raises(UsageError, match="from 0 to 1"):
        bound.calibrate(BITS, labels, 95)
