"""MkDocs hooks that give a page to each file outside docs/ that the manual links to.

The Markdown keeps its links as a Git host needs them. In the site they lead to pages under
``repository/``: code is shown as it is, a notebook with its outputs, and a folder as a list.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]
CODE = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml", ".sh": "bash"}
# Code is matched first, so that what looks like a link inside it is left alone.
LINK = re.compile(r"(?s:(?P<ticks>`+).*?(?P=ticks))|\]\((?!\w+:)(?P<path>[^)#\s]+)")

origins: dict[str, str] = {}  # Each page's file, from the repository's root.


def on_files(files, config):
    origins.clear()
    waiting = list(files.documentation_pages())
    origins.update({page.src_uri: f"docs/{page.src_uri}" for page in waiting})
    while waiting:
        page = waiting.pop()
        for link in LINK.finditer(page.content_string):
            if not link["path"]:
                continue
            target = resolve(link["path"], page)
            uri = uri_of(target)
            # A dead link gets no page, so the strict build reports it.
            if uri in files.src_uris or target.startswith("..") or not (ROOT / target).exists():
                continue
            is_page = uri.endswith(".md")
            content = markdown_of(ROOT / target) if is_page else (ROOT / target).read_bytes()
            made = File.generated(config, uri, content=content, inclusion=InclusionLevel.NOT_IN_NAV)
            files.append(made)
            if is_page:
                origins[uri] = target + "/" * (ROOT / target).is_dir()
                waiting.append(made)
    return files


def on_page_markdown(markdown, page, **_):
    def moved(link):
        if not link["path"]:
            return link[0]
        uri = uri_of(resolve(link["path"], page.file))
        return "](" + posixpath.relpath(uri, posixpath.dirname(page.file.src_uri) or ".")

    return LINK.sub(moved, markdown)


def resolve(path, page):
    return posixpath.normpath(posixpath.join(posixpath.dirname(origins[page.src_uri]), path))


def uri_of(target):
    suffix = posixpath.splitext(target)[1]
    if target.startswith("docs/") and suffix not in CODE:
        return target.removeprefix("docs/")
    return f"repository/{target}" + ".md" * (suffix not in {".md", ".png", ".svg", ".csv"})


def markdown_of(path):
    name = path.relative_to(ROOT).as_posix()
    if path.is_dir():
        entries = sorted(entry for entry in path.glob("[!._]*") if entry.is_file())
        return f"# {name}/\n\n" + "".join(f"- [{title_of(e)}]({e.name})\n" for e in entries)
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        return "\n\n".join([*notebook_parts(json.loads(text)), f"This page is `{name}`."])
    return f"# `{name}`\n\n{fenced(text, CODE.get(path.suffix, 'text'))}"


def title_of(path):
    heading = path.suffix == ".ipynb" and re.match("# (.*)", markdown_of(path))
    return heading[1] if heading else f"`{path.name}`"


def notebook_parts(notebook):
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield fenced(source, "python") if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", []):
            data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
            if "image/png" in data:
                picture = data["image/png"].replace("\n", "")
                yield f'<p><img alt="The plot" src="data:image/png;base64,{picture}"></p>'
            elif table := re.search(r"(?s)<table.*?>(.*</table>)", data.get("text/html", "")):
                yield f"<table>{table[1]}"
            elif "text/markdown" in data:
                yield data["text/markdown"]
            elif text := data.get("text/plain") or "".join(output.get("text", [])):
                yield fenced(text, "text")


def fenced(text, language):
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"
