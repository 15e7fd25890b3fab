"""What is public is kept for good, so it changes only on purpose."""

from pathlib import Path

from surface import promises

LISTED = set(Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines())


def test_no_promise_is_broken():
    assert sorted(LISTED - set(promises())) == []


def test_nothing_is_public_by_accident():
    assert sorted(set(promises()) - LISTED) == [], "Make these private, or add them to surface.txt."
