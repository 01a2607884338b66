"""The one family of errors that a user can fix. Any other exception is a bug in raywx."""


class RaywxError(Exception):
    """Something the user can fix. The message is one line: the file, the cause and the fix."""


class ConfigError(RaywxError):
    """The config, an override or an argument is wrong."""


class InputError(RaywxError):
    """An input data set is unreadable, ambiguous or unusable."""


class StorageError(RaywxError):
    """A run folder or an output cannot be read or written safely."""


class DamageError(StorageError):
    """A stored file is missing or corrupt. An outage or a refusal is a plain StorageError."""


class ClusterError(RaywxError):
    """Ray cannot give, or keeps losing, the resources that the job needs."""


class TrainingError(RaywxError):
    """Training or a sweep cannot go on."""


class RaywxWarning(UserWarning):
    """A result is valid, but has a limitation that the user should know of."""
