"""Hashes of the project's own source, which tell apart two commits with one version number.

They are taken on import, so that they describe the code that this process runs even if the files
are changed later.
"""

import hashlib
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def source_digest(package: Path) -> str:
    """Hash the modules of a package, whatever their line ends. Editors' backups are left out."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        parts = path.relative_to(package).with_suffix("").parts
        if all(part.isidentifier() for part in parts):
            code = path.read_bytes().replace(b"\r\n", b"\n")
            digest.update(f"{'.'.join(parts)}:{len(code)}:".encode() + code)
    return digest.hexdigest()


#: Covers everything that can go into a compiled kernel.
KERNEL_SOURCE = source_digest(_ROOT / "tasks")
_OTHERS = "".join(source_digest(_ROOT / name) for name in ("bellmanlp", "pipeline", "storage"))
#: Covers all four packages.
ALL_SOURCE = hashlib.sha256((KERNEL_SOURCE + _OTHERS).encode()).hexdigest()[:12]
