"""The docs' examples run, and their tables name what exists."""

import re
import shlex
import shutil
from itertools import product
from pathlib import Path

import pytest

from eegdl import simulate
from eegdl.config.catalog import OPEN, load_config, model_names, setting_keys
from eegdl.config.schema import Config
from eegdl.config.voters import KINDS
from tests.builders import ROOT, with_pauses, write_raw, write_recording

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(sh|python|yaml)\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, cli, easy, monkeypatch, tmp_path):
    monkeypatch.setattr("eegdl.training.trainer.count_epochs", lambda _: 1)
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    shutil.copytree(ROOT / "examples", "examples")
    for day in range(3):
        write_recording(Path(f"data/day{day + 1}_raw.fif"), easy[20 * day : 20 * day + 20])
    write_recording(Path("day4_raw.fif"), easy[60:])
    write_recording(Path("others/sub-2_raw.fif"), simulate(20, seed=3))
    if "--self-paced" in page.read_text():
        for name, seed in (("calibration/run1", 0), ("calibration/run2", 1), ("later", 2)):
            write_raw(Path(f"{name}_raw.fif"), with_pauses(seed, cues=5))
    if "inspect study" in page.read_text():
        for subject, day in product((1, 2), (1, 2)):
            trials = simulate(12, depth=0.7, seed=10 * subject + day)
            write_recording(Path(f"study/Subject{subject}/Day{day}/a_raw.fif"), trials)
    if "--out run\n" not in page.read_text():
        cli("train", "data", "--model", "csp-lda", "--out", "run")
    names = {}
    for kind, text in blocks(page):
        if kind == "python":
            exec(text, names)
        elif kind == "yaml":
            Path(file := "example.yaml" if "description:" in text else "space.yaml").write_text(text)
            assert file == "space.yaml" or load_config(file=Path(file)).description
        for line in text.replace("\\\n", "").splitlines() if kind == "sh" else []:
            program, *words = shlex.split(line, comments=True)
            assert program == "eegdl", "commands that cannot run here belong in a `text` block"
            cli(*words)


def test_every_setting_and_model_is_documented():
    documented = set(
        re.findall(r"^\| `([\w.]+)` \|.*\|.*\|", (ROOT / "docs" / "settings.md").read_text(), re.MULTILINE)
    )
    keys = {key for section in (Config, *KINDS.values()) for key, _ in setting_keys(section)}
    assert documented == keys
    assert set(model_names()) - set(OPEN) <= set(
        re.findall(r"`([\w-]+)[`:]", (ROOT / "docs" / "methods.md").read_text())
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists() and (not anchor or f"# {anchor}\n" in re.sub(r"(?<=\w) ", "-", file.read_text().lower()))


@pytest.mark.filterwarnings("ignore")
def test_the_tutorials_commands_run_on_its_recordings(cli, real, monkeypatch, tmp_path):
    monkeypatch.setattr("eegdl.training.trainer.count_epochs", lambda _: 1)
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: pytest.fail("tried to download"))
    monkeypatch.setenv("MNE_DATASETS_EEGBCI_PATH", str(tmp_path))
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    folder = tmp_path / "MNE-eegbci-data" / "files" / "eegmmidb"
    folder.mkdir(parents=True)
    (folder / "1.0.0").symlink_to(real / "physionet")
    tutorial = (ROOT / "docs" / "tutorial.md").read_text()
    commands = re.findall(r"^\$ eegdl (.*)", tutorial, re.MULTILINE)
    printed = "".join(cli(*command.replace("--trials 10", "--trials 1").split()).out for command in commands)
    facts = re.findall(r"^(?:  Markers|  Classes|Data:|Tested on|Chance|Output) .*", tutorial, re.MULTILINE)
    assert len(facts) == 6 and [fact for fact in facts if fact not in printed] == []
    assert "strong mains noise" not in printed and "a hum at 60 Hz" in printed
