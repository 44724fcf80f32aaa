"""The entry point of ferrot-hardware.pyz, which unpacks the archive into a temporary folder and runs the benchmark.

The ferrot command and the extension module cannot run from inside a zip file.
"""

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
