"""Where the package's own files are. This module imports nothing slow, so that `--help` can use it."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""conf/ lies inside an installed package, and beside it in a checkout."""
