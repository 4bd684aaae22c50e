"""The optional packages, and the extra that installs each. This module imports none of them."""

from importlib.util import find_spec

_PACKAGES = {
    "onnx": ("onnx", "onnxscript", "onnxruntime"),
    "serve": ("fastapi", "prometheus_client", "sqlalchemy", "uvicorn"),
    "joblib": ("joblib",),
    "ray": ("ray",),
}
EXTRA_OF = {package: extra for extra, packages in _PACKAGES.items() for package in packages}
EXTRA_OF["psycopg"] = "serve"  # `require` does not ask for it, as a service on SQLite runs without it


def require(extra: str) -> None:
    """Raise ModuleNotFoundError, which says what to install, if a package of this `extra` is missing."""
    for package in _PACKAGES[extra]:
        if find_spec(package) is None:
            raise ModuleNotFoundError(missing(package), name=package)


def missing(package: str) -> str:
    """Say how to install an optional `package`."""
    return install_hint(f"the package {package} is missing, and this", EXTRA_OF[package])


def install_hint(what: str, extra: str) -> str:
    """Say that `what` needs an `extra`, and how to install it."""
    return f"{what} needs the extra torchpricing[{extra}]. In the project's folder: pip install '.[{extra}]'"
