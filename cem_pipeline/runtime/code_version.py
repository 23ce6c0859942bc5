"""Which code this process runs, so that a cluster member with other code can be refused."""

import hashlib
from pathlib import Path

from cem_pipeline.support.errors import ClusterError
from cem_pipeline.version import __version__


def code_digest(package: Path) -> str:
    """A digest of the package's modules. It ignores line endings, and the examples that only a wheel holds."""
    digest = hashlib.sha256()
    names = sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py"))
    for name in names:
        is_hidden = any(part.startswith(".") for part in name.split("/"))
        if is_hidden or name.startswith("workflows/"):
            continue
        source = (package / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:12]


def version_conflict(member: str, theirs: str | None, ours: str) -> ClusterError:
    """The error for a member of the cluster whose `CODE_VERSION` is not the client's."""
    their_release, _, their_digest = (theirs or "").partition("+")
    our_release, _, our_digest = ours.partition("+")
    if theirs is None:
        conflict = f"cannot import cem-pipeline, and this process has {our_release}"
    elif their_release != our_release:
        conflict = f"has version {their_release} of cem-pipeline, and this process has {our_release}"
    else:
        conflict = f"has other code in cem-pipeline {our_release} than this process ({their_digest}, not {our_digest})"
    return ClusterError(f"{member} {conflict}; install the same everywhere, and then restart whatever has imported it")


# It is taken once, because a process keeps the code that it has imported even if the files change.
CODE_VERSION = f"{__version__}+{code_digest(Path(__file__).parents[1])}"
