"""The ways in which a call can go wrong."""


class InputError(ValueError):
    """A model, a setting or a file cannot be used as given. The command line exits with 2."""


class RunError(RuntimeError):
    """The input was acceptable but the computation failed. The command line exits with 1."""


class AccuracyWarning(UserWarning):
    """A result may be further from the truth than its error bar says."""
