"""For MkDocs: bring in the files that lie outside `docs/`, with their links as the site needs them."""

from pathlib import Path

from mkdocs.structure.files import File

_ROOT = Path(__file__).parent.parent
_PAGES = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}


def on_files(files, config):
    for name, source in _PAGES.items():
        text = (_ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in [_ROOT / "LICENSE", *_ROOT.glob("examples/*.*")]:
        files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../examples/", "](examples/").replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md")
