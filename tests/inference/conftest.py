import pytest

from paladmm.inference.search import _selecting


@pytest.fixture(scope="module")
def without_rivals():
    """A named prior is not compared with others, which takes most of a small problem's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_selecting, "_MOST_WORK", 0)
        yield
