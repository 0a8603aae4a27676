"""The engine's errors. Each has a stable code and a message that names the cause."""


class EngineError(ValueError):
    code = "invalid_input"


class SpecError(EngineError):
    """The spec contradicts itself or does not fit the data."""

    code = "invalid_spec"


class DataError(EngineError):
    """The data cannot support the model that the spec asks for."""

    code = "unusable_data"


class SampleError(EngineError):
    """A sample cannot be scored as given."""

    code = "invalid_sample"


class ModelFileError(EngineError):
    """The bytes are not a model that this release can open."""

    code = "invalid_model_file"
