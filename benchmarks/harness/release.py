"""The first release, from the repository's history, to be timed beside today's code."""

import io
import subprocess
import zipfile
from pathlib import Path

COMMIT = "b9d344b"


def unpack(scratch: Path) -> str:
    """A folder that holds that commit's package."""
    command = ["git", "archive", "--format=zip", COMMIT, "pdanse_jax"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(scratch / COMMIT)
    return str(scratch / COMMIT)
