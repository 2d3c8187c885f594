from tests.promises import promises
from tests.support import ROOT


def test_all_that_was_released_is_still_there():
    """The list may only grow: at a release, add the lines that `python -m tests.promises` prints anew."""
    released = (ROOT / "tests" / "fixtures" / "released.txt").read_text().splitlines()
    assert len(released) > 400
    assert sorted(set(released) - set(promises())) == []
