"""MkDocs hooks that run the manual's code, and put what it prints and draws below each block.

Each page runs in a Jupyter kernel and a scratch folder of its own. CONTRIBUTING.md says which blocks run.
`python .ci/manual.py PAGE ...` runs some pages without building the site, and prints their output.
"""

import base64
import hashlib
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
KEPT = ROOT / "build" / "manual"  # a page runs again only when its code changes; `make docs` empties this
PAGES_AT_ONCE = 2
SECONDS_FOR_A_BLOCK = 900
BLOCK = re.compile(r"(^```(?:python|bash|(?:csv|toml|text) \S+)\n.*?^```\n)", re.DOTALL | re.MULTILINE)
COLOUR = re.compile(r"\x1b\[[\d;]*m")
SET_UP = """\
%config InlineBackend.rc = {"figure.dpi": 130}
import os, warnings
os.environ.pop("FORCE_COLOR", None)  # the kernel sets it, which would bring out progress bars
warnings.formatwarning = lambda message, kind, *place, **line: f"{kind.__name__}: {message}\\n"
"""
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": str(ROOT),
    "COLUMNS": "100",
    "OPENBLAS_NUM_THREADS": "1",
    "JAX_COMPILATION_CACHE_DIR": str(KEPT / "kernels"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}


def block_cell(block: str) -> NotebookNode:
    """The cell that does what a fenced block says. Its metadata has the block as the page shows it."""
    heading, body = block.removesuffix("```\n").split("\n", 1)
    language, _, name = heading.strip("`").partition(" ")
    if name:
        code = f"with open({name!r}, 'a', encoding='utf-8') as _file:\n    _file.write({body!r})"
        return new_code_cell(code, metadata={"shown": f'```{language} title="{name}"\n{body}```\n'})
    code = f"%%bash\nset -eo pipefail\nexec 2>&1\n{body}" if language == "bash" else body
    return new_code_cell(code, metadata={"shown": block})


def cells_of(page: Path) -> list[NotebookNode]:
    if page.suffix == ".ipynb":
        return nbformat.read(page, as_version=4).cells
    parts = BLOCK.split(page.read_text("utf-8"))  # prose and blocks in turn
    return [block_cell(part) if index % 2 else new_markdown_cell(part) for index, part in enumerate(parts)]


def executed(page: Path, code: list[str]) -> NotebookNode:
    """These cells with their outputs. The metadata has the HTML reports that they wrote."""
    kept = KEPT / f"{page.stem}-{hashlib.sha256(repr(code).encode()).hexdigest()[:16]}.ipynb"
    if kept.exists():
        return nbformat.read(kept, as_version=4)
    notebook = new_notebook(cells=[new_code_cell(source) for source in (SET_UP, *code)])
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        no_ports = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/.kernel"})
        client = NotebookClient(notebook, timeout=SECONDS_FOR_A_BLOCK, coalesce_streams=True, config=no_ports)
        try:
            client.execute(cwd=folder, env=ENVIRONMENT)
        except CellExecutionError as error:
            raise PluginError(f"{page.relative_to(ROOT)}: {COLOUR.sub('', str(error))}") from None
        notebook.metadata.reports = {one.name: one.read_text("utf-8") for one in Path(folder).glob("*.html")}
    print(f"{page.relative_to(ROOT)} ran in {time.monotonic() - start:.0f} s", file=sys.stderr)
    del notebook.cells[0]
    KEPT.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, kept)
    return notebook


def shown_output(output: NotebookNode, stem: str, made: dict[str, bytes]) -> str:
    """One output as Markdown. A picture goes into `made`."""
    data = output.get("data", {})
    if "image/png" in data:
        name = f"{stem}-{len(made) + 1}.png"
        made[name] = base64.b64decode(data["image/png"])
        return f"![What the code above draws]({name})\n"
    if "text/markdown" in data:
        return data["text/markdown"] + "\n"
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>\n'
    if data.get("text/plain", "").startswith("<"):  # such as the legend that a block's last line made
        return ""
    text = COLOUR.sub("", output.get("text") or data.get("text/plain", ""))
    return f"```{{ .text .output .no-copy }}\n{text.rstrip()}\n```\n"


def with_outputs(page: Path) -> tuple[str, dict[str, bytes]]:
    """The page's Markdown, and by name the pictures and reports that it links to."""
    cells = cells_of(page)
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    notebook = executed(page, code) if code else new_notebook()
    results = iter(notebook.cells)
    parts: list[str] = []
    made: dict[str, bytes] = {}
    for cell in cells:
        if cell.cell_type != "code":
            parts.append(cell.source + "\n")
            continue
        parts.append(cell.metadata.get("shown", f"```python\n{cell.source}\n```\n"))
        parts += [shown_output(output, page.stem, made) for output in next(results).outputs]
        for name in re.findall(r"--report (\S+\.html)", cell.source):
            made[f"{page.stem}-{name}"] = notebook.metadata.reports[name].encode()
            parts.append(f"Open the [{name}]({page.stem}-{name}) that this wrote.\n")
    # The sources link to each other as they lie in the repository, where the notebooks are outside `docs`.
    text = re.sub(r"\]\(\.\./(\S*notebooks/\S+)\.ipynb", r"](\1.md", "\n".join(parts))
    return re.sub(r"\]\((\.\./)?docs/", r"](\1", text), made


def on_files(files: Files, config: dict) -> Files:
    pages = {file.src_uri: Path(file.abs_src_path) for file in files.documentation_pages()}
    pages |= {f"notebooks/{page.stem}.md": page for page in sorted(ROOT.glob("notebooks/*.ipynb"))}
    pages["changelog.md"] = ROOT / "CHANGELOG.md"
    with ThreadPoolExecutor(PAGES_AT_ONCE) as pool:
        # The README is no page, but its code must run too.
        *results, _ = pool.map(with_outputs, [*pages.values(), ROOT / "README.md"])
    for uri, (text, made) in zip(pages, results, strict=True):
        if uri in files.src_uris:
            files.remove(files.src_uris[uri])
        files.append(File.generated(config, uri, content=text))
        for name, content in made.items():
            files.append(File.generated(config, Path(uri).with_name(name).as_posix(), content=content))
    return files


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        markdown, pictures = with_outputs(Path(argument).resolve())
        print(*re.findall(r"\.no-copy }\n(.*?)^```", markdown, re.DOTALL | re.MULTILINE), sep="\n")
        for picture, content in pictures.items():
            (KEPT / picture).write_bytes(content)
            print(KEPT / picture)
