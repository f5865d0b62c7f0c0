"""Import the libraries that only some file formats need."""

import importlib
from types import ModuleType


def require_extra(module: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it. `purpose` is the kind of file, with its article."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise ValueError(
            f"Reading {purpose} needs the package {package}. Install it with `pip install {package}`; "
            "the extra jnzs[files] has the readers of all formats."
        ) from None
