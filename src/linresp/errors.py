"""The ways in which a call can go wrong."""


class InputError(ValueError):
    """A model, a setting or a file cannot be used as given. The command line exits with 2.

    Example:
        >>> linresp.load_model("absent.yaml")
        Traceback (most recent call last):
        linresp.errors.InputError: absent.yaml: there is no such file.
    """


class RunError(RuntimeError):
    """The input was acceptable but the computation failed. The command line exits with 1.

    Example:
        >>> model = linresp.Model("x", "-x^3", 9, {"push": 1}, {"x": "x"})
        >>> try:
        ...     linresp.estimate(model, step=1, horizon=100, samples=100)
        ... except linresp.RunError as error:
        ...     print(error)
        A trajectory diverged: the step 1 is too large ...
    """


class AccuracyWarning(UserWarning):
    """A result may be further from the truth than its error bar says.

    Example, which turns every such doubt into an error:
        >>> import warnings
        >>> warnings.simplefilter("error", linresp.AccuracyWarning)
    """
