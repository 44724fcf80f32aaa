"""Redirects `import ot` and `geomloss.SamplesLoss` to ferrot for the whole process, with an import hook.

If POT is installed, `ot` remains POT's package, and ferrot's functions replace their namesakes in every one of its
modules, so that POT's own algorithms call them too. Otherwise `ot` is an alias of `ferrot.pot`. GeomLoss is handled in
the same way. Neither library is imported until the program imports it.
"""

import importlib
import inspect
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._switching import originals
from ._dispatch import counted, fallback_errors, served

# The ferrot module that `install` substitutes for POT (`ot`) and for GeomLoss, by import name.
ALIASES = {"ot": "ferrot.pot", "geomloss": "ferrot.geomloss"}


# The POT functions that `install` leaves in place although ferrot has versions of them: they call no ferrot solver, and
# POT's versions are at least as fast.
LEFT_TO_POT = (
    "ot.utils.dist",
    "ot.lp.emd_1d",
    "ot.lp.emd2_1d",
    "ot.lp.wasserstein_1d",
    "ot.partial.partial_wasserstein_1d",
)


def install() -> None:
    """Makes `import ot`, its submodules and `geomloss.SamplesLoss` use ferrot's solvers for the rest of this process.

    Call it before importing a package that uses them, because a name already bound by `from ot import emd` remains
    POT's function. A call that ferrot cannot handle runs on POT, if that is installed. Calling `install` again does
    nothing.
    """
    if any(isinstance(finder, _Finder) for finder in sys.meta_path):
        return
    fallback_errors.add(ValueError)
    sys.meta_path.insert(0, _Finder())
    for name in ALIASES.keys() & sys.modules.keys():
        _switch(name)


def _switch(name: str) -> None:
    """Patches ferrot's replacements into POT or GeomLoss, after its module `name` has been imported."""
    if name == "geomloss" and getattr(geomloss := sys.modules[name], "__name__", None) == name:
        originals["geomloss.SamplesLoss"] = geomloss.SamplesLoss
        vars(geomloss)["SamplesLoss"] = importlib.import_module(ALIASES[name]).SamplesLoss
    # POT's submodules are patched together once `ot` is fully imported, which ends by setting `__version__`.
    elif getattr(pot := sys.modules.get("ot"), "__name__", None) == "ot" and hasattr(pot, "__version__"):
        _switch_pot()


def _switch_pot() -> None:
    """Replaces each function in POT's loaded modules by ferrot's version, or else by a wrapper that counts calls."""
    modules = {name: vars(module) for name, module in sys.modules.copy().items() if name.partition(".")[0] == "ot"}
    for path in served.keys() - LEFT_TO_POT:
        module, _, name = path.rpartition(".")
        if name in modules.get(module, ()):
            originals.setdefault(path, modules[module][name])
    replacements = {function: served[path] for path, function in originals.items() if path in served}
    for names in modules.values():
        for name, value in list(names.items()):
            if inspect.isfunction(value) and not value.__name__.startswith("_"):
                names[name] = replacements.get(value) or replacements.setdefault(value, counted(value))
    # Patch the default arguments of POT's constructors too. An estimator stores them, and pickle rejects a function
    # that is no longer the object found under its name.
    classes = [value for names in modules.values() for value in names.values() if inspect.isclass(value)]
    for constructor in {kind.__init__ for kind in classes if kind.__module__.startswith("ot.")}:
        if defaults := getattr(constructor, "__defaults__", None):
            constructor.__defaults__ = tuple(
                replacements.get(value, value) if inspect.isfunction(value) else value for value in defaults
            )


class _Finder(MetaPathFinder):
    """The import hook for `ot` and `geomloss`, which patches an installed library and aliases a missing one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, dot, submodule = name.partition(".")
        if package not in ALIASES:
            return None
        if getattr(sys.modules.get(package), "__name__", package) == package:
            others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
            # A spec with no origin is a namespace package: a folder that happens to have this name, not the library.
            if spec := next((spec for spec in others if spec and spec.origin), None):
                spec.loader = _PatchingLoader(spec.loader)
                return spec
            if submodule:
                return None
        alias = f"{ALIASES[package]}{dot}{submodule}"
        return ModuleSpec(name, _AliasLoader(alias)) if not submodule or alias in sys.modules else None


class _PatchingLoader(Loader):
    """Loads a module of POT or GeomLoss with its original loader, and then patches ferrot's functions into it."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def create_module(self, spec: ModuleSpec) -> Any:
        return self.loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _switch(module.__spec__.name)


class _AliasLoader(Loader):
    """Resolves the import of a POT or GeomLoss module that is not installed to the ferrot module named `alias`."""

    def __init__(self, alias: str) -> None:
        self.alias = alias

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.alias)
