import io
import lzma
import shutil
import zipfile

import pytest
from released import RELEASE
from samples import EXAMPLES


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    packed = lzma.decompress((RELEASE / "stored.zip.xz").read_bytes())
    zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)
    shutil.copytree(EXAMPLES, folder / "examples")
    return folder


@pytest.fixture
def in_stored(unpacked, monkeypatch):
    """Work in the folder that holds all that release 0.1.0 stored."""
    monkeypatch.chdir(unpacked)
