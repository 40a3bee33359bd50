"""Nothing in the cache outlives the code that made it."""

from pathlib import Path

from eegdl.data.own_code import own_code_digest
from eegdl.decoder import pretraining_cache


def test_pretraining_is_kept_until_eegdls_own_code_changes(model, easy, monkeypatch):
    trained_under = []

    def train():
        trained_under.append(pretraining_cache._OWN_CODE)
        return model

    for code in ("before", "before", "after", "after"):
        monkeypatch.setattr(pretraining_cache, "_OWN_CODE", code)
        monkeypatch.setattr(pretraining_cache, "_in_memory", {})  # as in a new process
        pretraining_cache.load_or_pretrain(model.config, easy[:20], train)
    assert trained_under == ["before", "after"]


def test_the_digest_follows_the_content_of_every_source_file_and_not_its_folder(monkeypatch):
    def digest(folder, text):
        Path(folder, "layers").mkdir(parents=True, exist_ok=True)
        Path(folder, "layers", "deep.py").write_text(text)
        monkeypatch.setattr("eegdl.data.own_code._PACKAGE", Path(folder))
        return own_code_digest.__wrapped__()

    assert digest("here", "x = 1") == digest("there", "x = 1") != digest("there", "x = 2")
