"""Import a user's `torch.nn.Module`, and test it against the contract in CONTRIBUTING.md.

A module that breaks the contract would train without complaint, and then give fields that depend
on the number of shards or on how time is cut into chunks. So it is tried on random inputs first.
"""

import importlib
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from raywx.errors import ConfigError, RaywxError
from raywx.models.networks.network import count_bytes
from raywx.models.windows import LONGEST_BURN_IN, kept_steps

DEFAULT_BURN_IN = 8
_TRIAL_WINDOWS = 4
_ROUNDING = 1e-4  # differences below this share of the largest output count as rounding


@dataclass(frozen=True)
class UserModule:
    """A module class and the arguments that build it.

    The class is held by name, so that a worker which lacks it can report that in one line.

    Attributes:
        name: `package.module:Class`.
        inputs: The number of input features.
        outputs: The number of output features.
    """

    name: str
    inputs: int
    outputs: int

    def error(self, cause: str) -> ConfigError:
        return ConfigError(f"the network {self.name}: {cause}")

    @contextmanager
    def reporting(self, failure: str) -> Iterator[None]:
        """Turn an exception in the user's code into one line that says where it was raised."""
        try:
            yield
        except (RaywxError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise self.error(f"{failure} ({self._describe(error)}); fix the class") from error

    def _describe(self, error: BaseException) -> str:
        lines = [
            f", at {Path(frame.f_code.co_filename).name}:{line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == self.name.partition(":")[0]
        ]
        message = str(error).strip().partition("\n")[0]
        return f"{type(error).__name__}: {message}{lines[-1] if lines else ''}"

    def import_class(self) -> type[nn.Module]:
        """Import the class. Anything but a subclass of `nn.Module` is refused, and never called."""
        if not re.fullmatch(r"\w+(\.\w+)*:\w+", self.name):
            raise self.error("is not of the form package.module:Class")
        path, class_name = self.name.split(":")
        try:
            found = getattr(importlib.import_module(path), class_name)
        except (Exception, SystemExit) as error:
            raise self.error(
                f"cannot be imported ({self._describe(error)}); check the name, and install its "
                "package or add its folder to PYTHONPATH, here and on every worker"
            ) from error
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise self.error("is not a subclass of torch.nn.Module; name such a class")
        return found

    def build(self, seed: int) -> nn.Module:
        """Build the module on the CPU, with weights that depend on `seed` alone."""
        kind = self.import_class()
        call = f"{kind.__name__}({self.inputs}, {self.outputs})"
        with self.reporting(f"{call} failed"), torch.random.fork_rng([]), torch.device("cpu"):
            # Torch's CPU generator uses only the low 32 bits of a seed, so all bits are mixed in.
            low_bits = int(np.random.SeedSequence(seed).generate_state(1)[0])
            torch.default_generator.manual_seed(low_bits)
            # Training mode is the only one in which cuDNN's recurrent layers have a gradient.
            return kind(self.inputs, self.outputs).float().train()

    def run(self, module: nn.Module, x: Tensor) -> Tensor:
        """Map (window, step, input) to (window, step, output), and check that shape."""
        with self.reporting(f"forward failed on an input of shape {tuple(x.shape)}"):
            # The copy keeps a module that works in place away from the caller's data.
            y = module(x.clone(memory_format=torch.contiguous_format))
        wanted = (*x.shape[:2], self.outputs)
        if not isinstance(y, Tensor) or y.shape != wanted:
            found = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise self.error(
                f"forward returned {found} for an input of shape {tuple(x.shape)}; "
                f"return one tensor (window, step, output), here {wanted}"
            )
        return y


@dataclass(frozen=True)
class Findings:
    """What the trial of a module showed.

    Attributes:
        burn_in: The module's `burn_in` attribute, or the default.
        shapes: The tensors to store: all parameters, and the buffers that are drawn at random.
        starts_at_zero: Whether the output of a newly built module is zero.
        working_floats: An estimate of the values alive in the backward pass, for one time step.
    """

    burn_in: int
    shapes: dict[str, tuple[int, ...]]
    starts_at_zero: bool
    working_floats: int


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return a module's parameters and buffers."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


def examine(user: UserModule) -> Findings:
    """Try a module on random inputs.

    Raises:
        ConfigError: The module cannot be imported, built or run, or it breaks the contract.
    """
    module = user.build(0)
    burn_in = getattr(module, "burn_in", DEFAULT_BURN_IN)
    if not isinstance(burn_in, int) or not 0 <= burn_in <= LONGEST_BURN_IN:
        raise user.error(f"burn_in is {burn_in!r}; use a whole number from 0 to {LONGEST_BURN_IN}")
    shapes = _stored_shapes(user, module)
    generator, steps = torch.Generator().manual_seed(0), burn_in + kept_steps(burn_in)
    x = torch.randn(_TRIAL_WINDOWS, steps, user.inputs, generator=generator)
    with torch.no_grad(), torch.random.fork_rng([]):
        starts_at_zero = not _run_stateless(user, module, x).any()
        # A last layer of zeros would hide every fault from the tests that follow.
        for parameter in module.parameters():
            if not parameter.any():
                parameter.normal_(0, 0.1, generator=generator)
        _require_causal_and_separate(user, module, x)
    # The saved activations, their gradients, and as much again for temporaries.
    floats = 3 * (_saved_floats(user, module, x) // (_TRIAL_WINDOWS * steps) + user.inputs)
    return Findings(burn_in, shapes, starts_at_zero, floats)


def _stored_shapes(user: UserModule, module: nn.Module) -> dict[str, tuple[int, ...]]:
    parameters = dict(module.named_parameters())
    if not any(parameter.requires_grad for parameter in parameters.values()):
        raise user.error("has no parameters to train; assign its layers to attributes in __init__")
    tensors, again, other = map(named_tensors, (module, user.build(0), user.build(1)))
    shapes = {}
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor):
            raise user.error(f"{name} belongs to a lazy layer; give the layer its input size")
        if not torch.equal(tensor, again[name]):
            raise user.error(f"{name} does not follow the seed; draw it with torch's own generator")
        if name in parameters or not torch.equal(tensor, other[name]):
            if tensor.dtype != torch.float32:
                raise user.error(f"{name} has to be stored, but is {tensor.dtype}; use float32")
            shapes[name] = tuple(tensor.shape)
    return shapes


def _run_stateless(user: UserModule, module: nn.Module, x: Tensor) -> Tensor:
    """Run the module, and require that it draws no random numbers and changes no tensor."""
    before = {name: tensor.clone() for name, tensor in named_tensors(module).items()}
    random_state = torch.get_rng_state()
    y = user.run(module, x)
    if not torch.equal(random_state, torch.get_rng_state()):
        raise user.error(
            "forward draws random numbers, so the result would depend on the shards; "
            "remove dropout, or set it to 0"
        )
    if not y.isfinite().all():
        raise user.error("forward is not finite on standard normal inputs; fix the class")
    for name, tensor in named_tensors(module).items():
        if name not in before or not torch.equal(tensor, before[name]):
            raise user.error(
                f"forward changes {name}, which shards cannot share; keep buffers constant, and "
                "use LayerNorm in place of BatchNorm"
            )
    return y


def _require_causal_and_separate(user: UserModule, module: nn.Module, x: Tensor) -> None:
    y = _run_stateless(user, module, x)

    def differs(found: Tensor, expected: Tensor) -> bool:
        return not (found - expected).abs().max() <= _ROUNDING * y.abs().max()

    if differs(user.run(module, x), y):
        raise user.error("two calls on one input differ; keep no state between calls of forward")
    if any(differs(user.run(module, x[[i]]), y[[i]]) for i in (0, -1)):
        raise user.error(
            "one window's output depends on the other windows of the batch; the input is "
            "(window, step, input), so pass batch_first=True to recurrent and attention layers"
        )
    steps = x.shape[1]
    for cut in (1, 2, steps // 2, steps // 2 + 1, steps - 1):
        changed = torch.cat([x[:, :cut], 1 - 2 * x[:, cut:]], 1)
        if differs(user.run(module, changed)[:, :cut], y[:, :cut]):
            raise user.error(
                "is not causal: an output depends on later steps; pad convolutions on the left "
                "alone, mask attention, and use no bidirectional layer or norm over time"
            )


def _saved_floats(user: UserModule, module: nn.Module, x: Tensor) -> int:
    """Run a backward pass, and count the values that autograd saved for it."""
    saved: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        saved.append(tensor)
        return tensor.detach()

    with torch.enable_grad():
        # Torch misses changes made in place while hooks are set, so this pass runs without them.
        with user.reporting("its backward pass failed"):
            user.run(module, x).sum().backward()
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            user.run(module, x)
    count = count_bytes(saved) // 4
    saved.clear()  # the graph holds the hook, which holds this list
    return count
