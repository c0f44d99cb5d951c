import os
import stat

import pytest

from pdanse_jax._storage.atomic import atomic_write

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("old", [0o600, 0o664, 0o444, 0o755])
def test_a_file_keeps_its_permissions_also_behind_a_link(tmp_path, old):
    path, link = tmp_path / "file", tmp_path / "link"
    path.write_bytes(b"old")
    path.chmod(old)
    link.symlink_to(path)
    with atomic_write(link) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
        file.write(b"new")
    assert (path.read_bytes(), mode(path), link.is_symlink()) == (b"new", old, True)


def test_a_new_file_gets_the_usual_permissions(tmp_path):
    (tmp_path / "usual").write_bytes(b"")
    with atomic_write(tmp_path / "new"):
        pass
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")
