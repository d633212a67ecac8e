import pytest

from torch_gekpls.fitting.automatic import field
from torch_gekpls.fitting.automatic.network import training


@pytest.fixture(autouse=True, scope="package")
def briefly():
    """Short training and few leaders, which change no property."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "STEPS", (40, 40))
        patch.setattr(field, "_goes_on", lambda gains, _: len(gains) < 2)
        yield
