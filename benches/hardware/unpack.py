"""The bundle's entry point. A program and an extension module cannot run from within a zip, so it unpacks itself."""

import sys
import tempfile
import zipfile
from pathlib import Path

with tempfile.TemporaryDirectory(prefix="ferrot-hardware-") as name:
    with zipfile.ZipFile(Path(__file__).parent) as bundle:
        bundle.extractall(name)
    Path(name, "bin", "ferrot").chmod(0o755)
    sys.path[0] = name

    from hardware.driver import main

    sys.exit(main(Path(name)))
