"""What shards are trained on: `DebiasTask` in Step 1, and `DownscaleTask` in Step 2."""

from raywx.training.tasks.batching import ROLES, Member, Role, WindowBatcher, by_chunk
from raywx.training.tasks.debias import DebiasTask
from raywx.training.tasks.downscale import DownscaleTask, Levels
from raywx.training.tasks.task import TrainingTask

__all__ = [
    "ROLES",
    "DebiasTask",
    "DownscaleTask",
    "Levels",
    "Member",
    "Role",
    "TrainingTask",
    "WindowBatcher",
    "by_chunk",
]
