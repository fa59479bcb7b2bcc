"""MkDocs hooks. The pages are written to be read in the repository; this adds what the site needs beside them."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

from popas.cli import reference

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
#: Pages that lie outside docs/.
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
#: Pages whose text comes from the code.
GENERATED = {"commands.md": reference.command_line, "study-keys.md": reference.study_file}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
LANGUAGES = {".py": "python", ".toml": "toml", ".sh": "sh", ".c": "c"}


def on_files(files, config):
    for name, path in OUTSIDE.items():
        files.append(File.generated(config, name, content=path.read_text(encoding="utf-8")))
    linked = {_target(page, link) for page in files.documentation_pages() for link in LINK.findall(page.content_string)}
    for path in sorted(linked):
        if path.exists() and (name := _in_site(path)).startswith("source/"):
            files.append(File.generated(config, name, content=_listing(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    name = page.file.src_uri
    if name in GENERATED:
        return GENERATED[name]()
    if name.startswith("source/"):
        return markdown
    return LINK.sub(lambda link: os.path.relpath(_in_site(_target(page.file, link[0])), Path(name).parent), markdown)


def _target(page, link):
    return (OUTSIDE.get(page.src_uri, DOCS / page.src_uri).parent / link).resolve()


def _in_site(path):
    if path.is_relative_to(DOCS) and not path.is_relative_to(DOCS / "scripts"):
        return path.relative_to(DOCS).as_posix()
    names = [name for name, each in OUTSIDE.items() if each == path]
    return names[0] if names else f"source/{path.relative_to(ROOT).as_posix()}.md"


def _listing(path):
    """A page that shows a file of the repository, or the text files of a folder."""
    parts = [f"# {path.relative_to(ROOT)}"]
    for each in sorted(path.iterdir()) if path.is_dir() else [path]:
        if each.is_file() and b"\0" not in (content := each.read_bytes()):
            parts.append(f'````{LANGUAGES.get(each.suffix, "text")} title="{each.name}"\n{content.decode()}\n````')
    return "\n\n".join(parts)
