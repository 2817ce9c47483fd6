"""What the site adds to the Markdown pages: the README, notebooks, docstrings and typeset formulas."""

import base64
import html
import inspect
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import admblp

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"overview.md": readme.replace("](docs/", "](").replace("](notebooks)", "](index.md#notebooks)")}
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        pages |= notebook(path)
    pages["api/admblp.md"] = docstrings("admblp", admblp)
    for name in admblp.__all__:
        if inspect.ismodule(module := getattr(admblp, name)):
            pages[f"api/{name}.md"] = docstrings(f"admblp.{name}", module)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Turn links that leave `docs/` in the repository to the pages written above."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("](../README.md", "](overview.md")


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script or font from elsewhere."""

    def mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)


def notebook(path):
    """A notebook's page, from its stored outputs, with its figures and a copy to download."""
    source = path.read_text(encoding="utf-8")
    files, parts = {f"notebooks/{path.name}": source}, []
    for cell in json.loads(source)["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] != "code":
            parts.append(re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", text).replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{text}\n```")
        for output in cell["outputs"]:
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}-{len(files)}.png"
                files[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({name})")
            elif "text/html" in data:
                # The theme pads any table that has no class.
                table = data["text/html"].replace("<table>", '<table class="dataframe">')
                parts.append(f'<div class="output">{table}</div>')
            else:
                printed = data.get("text/plain") or "".join(output.get("text", []))
                parts.append(f'<pre class="output">{html.escape(printed)}</pre>')
    parts.append(f"[Download this notebook]({path.name})")
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}


def docstrings(title, module):
    """A module's public classes and functions, each found where it is defined."""
    parts = [f"# {title}", inspect.getdoc(module)]
    for name in sorted(module.__all__, key=str.lower):
        if inspect.ismodule(member := getattr(module, name)):
            continue
        path = f"{member.__module__}.{member.__qualname__}"
        if module is not admblp and getattr(admblp, name, None) is member:
            parts.append(f"## {name}\n\nThe same as [`admblp.{name}`](admblp.md#{path}).")
        elif hasattr(member, "summary"):
            # Results are handed to users, who never call their constructors.
            parts.append(f"::: {path}\n    options: {{merge_init_into_class: false}}")
        else:
            parts.append(f"::: {path}")
    return "\n\n".join(parts)
