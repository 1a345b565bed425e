"""Photos and folders whose names are not ASCII, which pycolmap cannot open on Windows."""

import pytest

from tests import rendered
from tests.commands import rows_of, run


def test_photos_keep_their_names_in_any_letters(tmp_path):
    pytest.importorskip("pycolmap")
    photos = tmp_path / "zdjęcia"
    flown = rendered.fly(photos).names
    names = [f"Łódź 東京 {number}.JPG" for number in range(len(flown))]
    for old, new in zip(flown, names, strict=True):
        (photos / old).rename(photos / new)
    assert run("adjust", photos, "-o", tmp_path / "wynik", "--tie-points", 100, "--no-report") == 0
    assert [row["photo"] for row in rows_of(tmp_path / "wynik" / "photos.csv")] == names
