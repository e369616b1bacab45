import pytest

from paladmm.inference._selecting import Selector


@pytest.fixture(scope="module")
def without_rivals():
    """A named prior is not compared with others, which takes most of a small problem's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Selector, "_against", lambda *_: [])
        yield
