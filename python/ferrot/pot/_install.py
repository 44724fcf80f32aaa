"""Makes `import ot` and `geomloss.SamplesLoss` ferrot's, for the whole process.

Where POT is installed, `ot` stays its package, and ferrot's functions replace POT's in every one of its modules, so
that POT's own algorithms call them too. Otherwise `ot` is `ferrot.pot`. GeomLoss is treated alike. Nothing is imported
until the program asks for it.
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
from ._dispatch import counted, passed_on, served

# Ours, for each package that a program may import.
ALIASES = {"ot": "ferrot.pot", "geomloss": "ferrot.geomloss"}


# These reach no solver of ferrot's, and POT's own are as fast or faster.
LEFT_TO_POT = (
    "ot.utils.dist",
    "ot.lp.emd_1d",
    "ot.lp.emd2_1d",
    "ot.lp.wasserstein_1d",
    "ot.partial.partial_wasserstein_1d",
)


def install() -> None:
    """Makes `import ot`, its submodules and `geomloss.SamplesLoss` ferrot's, for this process.

    Call it before importing a package that uses them, since a name taken by `from ot import emd` beforehand stays
    POT's.
    """
    if any(isinstance(finder, _Finder) for finder in sys.meta_path):
        return
    passed_on.add(ValueError)
    sys.meta_path.insert(0, _Finder())
    for name in ALIASES.keys() & sys.modules.keys():
        _switch(name)


def _switch(name: str) -> None:
    """Puts ferrot's functions into a module that has just been imported."""
    if name == "geomloss" and getattr(geomloss := sys.modules[name], "__name__", None) == name:
        originals["geomloss.SamplesLoss"] = geomloss.SamplesLoss
        vars(geomloss)["SamplesLoss"] = importlib.import_module(ALIASES[name]).SamplesLoss
    # POT's submodules are switched together, once the package has set its version, which it does last.
    elif getattr(pot := sys.modules.get("ot"), "__name__", None) == "ot" and hasattr(pot, "__version__"):
        _switch_pot()


def _switch_pot() -> None:
    modules = {name: vars(module) for name, module in sys.modules.copy().items() if name.partition(".")[0] == "ot"}
    for path in served.keys() - LEFT_TO_POT:
        module, _, name = path.rpartition(".")
        if name in modules.get(module, ()):
            originals.setdefault(path, modules[module][name])
    ours = {function: served[path] for path, function in originals.items() if path in served}
    for names in modules.values():
        for name, value in list(names.items()):
            if inspect.isfunction(value) and not value.__name__.startswith("_"):
                names[name] = ours.get(value) or ours.setdefault(value, counted(value))
    # An estimator keeps its default arguments, and pickle finds a function only if its name still leads to it.
    classes = [own for names in modules.values() for own in names.values() if inspect.isclass(own)]
    for constructor in {own.__init__ for own in classes if own.__module__.startswith("ot.")}:
        if defaults := getattr(constructor, "__defaults__", None):
            constructor.__defaults__ = tuple(ours.get(own, own) if inspect.isfunction(own) else own for own in defaults)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, dot, submodule = name.partition(".")
        if package not in ALIASES:
            return None
        if getattr(sys.modules.get(package), "__name__", package) == package:
            others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
            # A folder of that name with no `__init__.py` has no origin, and is not the library.
            if spec := next((spec for spec in others if spec and spec.origin), None):
                spec.loader = _Switching(spec.loader)
                return spec
            if submodule:
                return None
        alias = f"{ALIASES[package]}{dot}{submodule}"
        return ModuleSpec(name, _Aliasing(alias)) if not submodule or alias in sys.modules else None


class _Switching(Loader):
    """Loads one of the other library's modules with its own loader, and then switches it."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def create_module(self, spec: ModuleSpec) -> Any:
        return self.loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _switch(module.__spec__.name)


class _Aliasing(Loader):
    """Gives one of our modules in place of one that is not installed."""

    def __init__(self, alias: str) -> None:
        self.alias = alias

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.alias)
