"""What shards are trained on: `DebiasTask`, then `GeneratorTask` or `DownscaleTask` in Step 2."""

from raywx.training.tasks.batching import ROLES, Member, Role, WindowBatcher, by_chunk
from raywx.training.tasks.debias import DebiasTask
from raywx.training.tasks.downscale import DownscaleTask, Levels
from raywx.training.tasks.generate import GeneratorBatcher, GeneratorTask
from raywx.training.tasks.task import TrainingTask

__all__ = [
    "ROLES",
    "DebiasTask",
    "DownscaleTask",
    "GeneratorBatcher",
    "GeneratorTask",
    "Levels",
    "Member",
    "Role",
    "TrainingTask",
    "WindowBatcher",
    "by_chunk",
]
