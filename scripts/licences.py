"""Collects the licences and notices of the crates linked into this platform's release, which must ship with it.

Usage: licences.py OUTPUT_FILE. Every folder of each crate is searched, not only its root, because the font that the
command embeds has a licence of its own.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

NOTICE_NAME = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense|[ou]fl\.txt)(?!.*\.rs$)", re.IGNORECASE)


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], encoding="utf-8")


def main() -> None:
    tree = cargo("tree", "--workspace", "--edges", "normal,no-proc-macro", "--prefix", "none")
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()}
    terms: list[str] = []
    crates_by_text: dict[str, list[str]] = defaultdict(list)
    for crate in json.loads(cargo("metadata", "--format-version", "1"))["packages"]:
        name = f"{crate['name']} v{crate['version']}"
        if name not in linked or not crate["source"]:
            continue
        terms.append(f"{name}: {crate['license'] or 'see below'}, {crate['repository'] or 'on crates.io'}")
        for file in sorted(Path(crate["manifest_path"]).parent.rglob("*")):
            if NOTICE_NAME.match(file.name) and file.is_file():
                crates_by_text[file.read_text("utf-8", "replace").strip()].append(name)
    texts = [f"==== {', '.join(names)}\n\n{text}" for text, names in crates_by_text.items()]
    Path(sys.argv[1]).write_text("\n\n".join(["ferrot includes these crates.", "\n".join(terms), *texts, ""]), "utf-8")


if __name__ == "__main__":
    main()
