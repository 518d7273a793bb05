import pytest

from cphd.disk.atomic import atomic_path, refuse_overwrite
from cphd.errors import InputError


def test_the_file_changes_only_when_writing_succeeds(tmp_path):
    path = tmp_path / "new" / "a.csv"
    with atomic_path(path) as temporary:
        temporary.write_text("old")
        assert (temporary.suffix, path.exists()) == (".csv", False)
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")


def test_a_place_that_cannot_be_written_is_named(write):
    with pytest.raises(InputError, match=r"a\.csv: cannot write"), atomic_path(write("") / "a.csv"):
        pass


def test_an_input_is_protected_under_any_name(tmp_path, write):
    source = write("")
    (tmp_path / "link").symlink_to(tmp_path)
    for folder in (".", "link", "absent/.."):
        with pytest.raises(InputError, match="would overwrite the input"):
            refuse_overwrite([tmp_path / folder / source.name], [source])
    with pytest.raises(InputError, match="is a file, where a folder must go"):
        refuse_overwrite([source / "a.csv"], [])
    with pytest.raises(InputError, match="is a folder, where a file must go"):
        refuse_overwrite([tmp_path], [])
    refuse_overwrite([tmp_path / "new" / source.name, write("", "earlier.csv")], [source, "absent.csv"])
