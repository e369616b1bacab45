"""MkDocs' hooks: the README is the front page, and the commands' pages are their own --help."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from paladmm.cli._parser import build_parser

ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"\]\(([^)#]+)")


def on_files(files: Files, config: Any) -> Files:
    """A file outside docs/ that a page links to is copied into the site."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    front = _LINK.sub(lambda link: "](" + posixpath.relpath(link[1], "docs"), readme)
    files.append(File.generated(config, "index.md", content=front))
    texts = [page.content_string for page in files.documentation_pages()]
    for link in {link for text in texts for link in _LINK.findall(text) if link.startswith("../")}:
        files.append(File.generated(config, f"files/{link[3:]}", abs_src_path=str(ROOT / link[3:])))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "commands.md":
        (commands,) = (action.choices for action in build_parser()._actions if action.choices)
        for name, parser in commands.items():
            markdown += f"\n## paladmm {name}\n\n```text\n{parser.format_help()}```\n"
    return markdown.replace("](../", "](files/")
