import numpy as np
import pytest
import torch

from raywx.config.schema import Resources
from raywx.config.training import Step1, Step2
from raywx.errors import ClusterError, TrainingError
from raywx.execution.worker import checked_device
from raywx.models.network_spec import Networks
from raywx.progress import log
from raywx.sphere.regions import Layout, Region
from raywx.store.history import History
from raywx.store.storage import Location
from raywx.testing import tasks
from raywx.training.coordinator import Coordinator, train
from raywx.training.partition import Partition
from raywx.training.shard import Shard
from raywx.training.state import State
from tests.tiny import PoolHere

CPU = torch.device("cpu")
LAYOUT = Layout(3, 4, Region.between((20, 50), (-20, 30)))


def debiasing(**settings):
    defaults = {"hidden": 5, "halo": 1, "seasonal": False, "quantiles": [0.1, 0.5, 0.9]}
    return tasks.debiasing(Layout(3, 3, LAYOUT.region), Step1(**defaults | settings), 2, 150, 300)


def loaded(task, shards):
    """A coordinator and its shards, with last layers that are not zero."""
    pool = PoolHere(shards)
    coordinator = Coordinator(task, pool, Resources())
    coordinator.load()
    found = [actor.inner.shard for actor in pool.actors()]
    for shard in found:
        weights = shard.state.weights
        weights["head.weight"] += torch.linspace(-0.5, 0.5, weights["head.weight"][0].numel()).view(
            2, -1
        )
    return coordinator, found


def total_loss(task, outputs, form):
    """The loss of all centers, each pair once, written apart from the product's own."""
    spec, valid = task.spec, task.windows["train"].valid
    truth = task._cut([task.reference], "train")
    reference = torch.tensor(truth.kept(task.reference.store.read(spec.centers)))

    def statistics(series, valid):
        values = series[..., torch.tensor(valid)].sort(-1).values
        at = torch.tensor([0.1, 0.5, 0.9]) * (values.shape[-1] + 1) - 1
        low = at.long()
        quantiles = values[..., low] * (1 - at + low) + values[..., low + 1] * (at - low)
        pieces = [
            series[:, :, w, s : s + 32]
            for w in range(len(valid))
            for s in (0, 16, 32)
            if valid[w, s + 31]
        ]
        pieces, taper = torch.stack(pieces, 2), torch.hann_window(32)
        waves = (
            torch.fft.rfft((pieces - pieces.mean(-1, keepdim=True)) * taper)[..., 1:] / taper.norm()
        )
        return quantiles, torch.einsum("avsf,bwsf->abfvw", waves, waves.conj()) / pieces.shape[2]

    (q, cross), (q_true, cross_true) = (
        statistics(outputs, valid),
        statistics(reference, truth.valid),
    )
    power = torch.einsum("aafvv->afv", cross_true).real
    errors = (cross - cross_true).abs() ** 2
    if form == "normalised":
        errors = errors / (power[:, None, :, :, None] * power[None, :, :, None, :])
    pairs = {
        (a, b)
        for a, row in enumerate(Partition.from_batcher(task, 1, 256).partners)
        for b in row
        if b >= a
    }
    spectrum = sum(errors[a, b].mean() / (2 if a == b else 1) for a, b in pairs) / 5
    return (q - q_true).square().mean((1, 2)).sum() + spectrum


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("form", ["normalised", "real_imaginary"])
def test_the_sharded_gradient_equals_autograd_on_the_whole(shared, form):
    task = debiasing(share_weights=shared, spectrum_form=form, quantile_weight=1)
    network, (_, (whole,)) = task.spec.network, loaded(task, 1)
    modules = [network.as_module(whole.state.weights, g) for g in range(task.spec.groups[-1] + 1)]
    outputs = []
    for center, group in enumerate(task.spec.groups):
        inputs = whole.series["train"][whole.rows[center]].permute(2, 1, 0)
        static = torch.tensor(task.spec.static[center]).expand(*inputs.shape[:2], -1)
        output = inputs[..., :2] + modules[group](torch.cat([inputs, static], -1))
        outputs.append(output[:, network.burn_in :].permute(2, 0, 1))
    total_loss(task, torch.stack(outputs), form).backward()

    coordinator, shards = loaded(task, 3)
    neighbors = [coordinator.partition.neighbors(i) for i in range(3)]
    assert all(neighbors)
    passes = [shard.forward("train", 0) for shard in shards]
    gradients = [
        shard.backward(forward_pass, [passes[j].export for j in others]).gradient
        for shard, forward_pass, others in zip(shards, passes, neighbors, strict=True)
    ]
    for name in whole.state.weights:
        expected = torch.cat([network.module_weights(m, gradients=True)[name] for m in modules])
        parts = [gradient[name] for gradient in gradients]
        found = sum(parts).float() if shared else torch.cat(parts)
        assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("step", [1, 2])
def test_inference_gives_the_outputs_that_were_trained(step):
    settings = Step2(channels=4, blocks=3, closed_form=False, spectrum_weight=1)
    task = debiasing(seasonal=True) if step == 1 else tasks.downscaling(LAYOUT, settings, 300)
    spec, (_, (shard,)) = task.spec, loaded(task, 1)
    trained = task.windows["train"].unfold(shard.forward("train", 0).detached_outputs.numpy())
    owned, member = slice(0, len(spec.centers)), task.inputs[0]
    loaded_centers = spec.needs(owned)
    series = task.read_inputs(loaded_centers)[..., : len(member.times)]
    networks = Networks(spec, owned, {name: w.numpy() for name, w in shard.state.weights.items()})
    inferred = series[np.searchsorted(loaded_centers, spec.centers)] + networks.increments(
        series, loaded_centers, member.times, CPU
    )
    np.testing.assert_allclose(
        inferred[..., member.roles.train], trained[..., : member.roles.train.sum()], atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "task",
    [
        debiasing(steps=6, batch_steps=256, spectrum_form="log", seasonal=True),
        debiasing(steps=6, spectrum_form="amplitude_phase", share_weights=False),
        tasks.downscaling(
            LAYOUT,
            Step2(
                steps=6,
                channels=4,
                loss="output_weighted",
                quantile_weight=0.1,
                spectrum_weight=0.1,
                batch_steps=256,
            ),
            900,
        ),
    ],
)
def test_neither_shards_nor_blocks_change_the_training(task, tmp_path):
    one = train(task, PoolHere(1), Resources(), Location.from_path(tmp_path / "one"))
    three = train(
        task, PoolHere(3), Resources(block_mb=0.01), Location.from_path(tmp_path / "three")
    )
    np.testing.assert_allclose(three.losses, one.losses, rtol=1e-4)
    np.testing.assert_allclose(three.scores, one.scores, rtol=1e-4)
    assert len({loss for _, loss in one.losses}) == 6


@pytest.mark.slow
def test_the_update_equals_torchs_adam():
    weights = torch.randn(3, 4, generator=torch.Generator().manual_seed(0))
    state, parameter = State({"w": weights.clone()}), weights.clone().requires_grad_()
    adam = torch.optim.Adam([parameter], 0.1)
    for step in range(5):
        parameter.grad = parameter.detach().sin()
        state.update({"w": state.weights["w"].sin()}, step, 0.1)
        adam.step()
    torch.testing.assert_close(state.weights["w"], parameter.detach())


def test_training_stops_early_and_stores_no_weights_if_none_improve_the_score(tmp_path):
    task = debiasing(steps=50, learning_rate=30, validate_every=1, patience=3)
    history = train(task, PoolHere(), Resources(), Location.from_path(tmp_path))
    assert (history.step, history.best_step, history.pieces) == (3, 0, [])


def test_a_non_finite_loss_names_its_center_and_keeps_the_last_good_state(tmp_path, monkeypatch):
    task, update = debiasing(steps=9, share_weights=False, validate_every=2), Shard.update

    def poisoned(shard, gradient, step):
        update(shard, gradient, step)
        if step == 2:
            shard.state.weights["head.bias"][7] = np.inf

    monkeypatch.setattr(Shard, "update", poisoned)
    with pytest.raises(TrainingError) as caught:
        train(task, PoolHere(), Resources(checkpoint_seconds=0), Location.from_path(tmp_path))
    assert f"step 3 at {task.spec.layout.describe(task.spec.centers[7])}" in str(caught.value)
    assert [step for step, _ in History.from_folder(Location.from_path(tmp_path)).scores] == [0, 2]
    files = [*tmp_path.glob("networks/*"), *tmp_path.glob("checkpoints/*/*.safetensors")]
    assert len(files) == 3
    assert all(
        np.isfinite(a).all() for f in files for a in Location.from_path(f).read_arrays().values()
    )


@pytest.mark.parametrize("closed_form", [False, True])
@pytest.mark.parametrize("improves", [False, True])
def test_only_a_training_that_corrects_nothing_warns(tmp_path, monkeypatch, closed_form, improves):
    warnings = []
    monkeypatch.setattr(log, "warning", lambda text, *values: warnings.append(text % values))
    monkeypatch.setattr(Coordinator, "validate", lambda _, step: 1 - 0.5 * step * improves)
    task = tasks.debiasing(Layout(1, 1), Step1(steps=1, closed_form=closed_form), 1, 150, 300)
    history = train(task, PoolHere(), Resources(), Location.from_path(tmp_path))
    assert history.best_step == improves
    expected = [] if closed_form or improves else [True]
    assert ["corrects nothing" in warning for warning in warnings] == expected


def test_a_non_finite_gradient_is_reported_before_it_reaches_the_weights(tmp_path, monkeypatch):
    task = tasks.debiasing(Layout(1, 1), Step1(share_weights=False), 1, 150, 300)
    backward = task.spec.network.backward

    def poisoned(*arguments):
        gradient = backward(*arguments)
        gradient["head.bias"][1] = np.nan
        return gradient

    monkeypatch.setattr(task.spec.network, "backward", poisoned)
    with pytest.raises(TrainingError) as caught:
        train(task, PoolHere(), Resources(), Location.from_path(tmp_path))
    assert f"gradient is not finite at step 0 at {task.spec.layout.describe(1)}" in str(
        caught.value
    )


def test_a_later_forward_pass_does_not_disturb_an_earlier_one():
    _, (shard,) = loaded(debiasing(halo=0), 1)
    expected = shard.backward(shard.forward("train", 0)).gradient
    earlier = shard.forward("train", 0)
    shard.forward("validation", 0)
    torch.testing.assert_close(shard.backward(earlier).gradient, expected, rtol=0, atol=0)


@pytest.mark.slow
def test_a_step_runs_on_a_device_that_cannot_be_waited_for(monkeypatch):
    """`meta` tensors have no values, so any use of one on the host would raise."""
    handed_over = []
    monkeypatch.setattr(
        torch.Tensor,
        "cpu",
        lambda t: handed_over.append(t.device) or torch.zeros(t.shape, dtype=t.dtype),
    )
    task = debiasing(share_weights=False, seasonal=True)
    shard = Shard(task, Partition.from_batcher(task, 1, 256), 0, 256, torch.device("meta"))
    forward_pass = shard.forward("train", 0)
    shard.differentiate(forward_pass, [shard.measure(forward_pass)])
    shard.update(shard.backward(forward_pass).gradient, 0)
    # The exports, the storms' two sums, the gradient of the imports, and the losses.
    assert handed_over == [torch.device("meta")] * 5


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine whose GPU check fails")
def test_an_actor_given_a_gpu_that_does_not_work_says_so():
    with pytest.raises(ClusterError, match=r"cannot run on it.*cu126"):
        checked_device(gpu=True)
