"""A drive's colon does not make a path the name of code."""

import pytest

from eegdl import EegdlError, usercode
from eegdl.config.catalog import load_config
from eegdl.config.request import Request
from eegdl.config.trust import code_in_space


@pytest.mark.parametrize("path", [r"C:\nets\net.py", "c:/nets/net.py", r"\\?\C:\nets\net.py"])
def test_a_file_without_a_class_is_no_import_path(path):
    assert not usercode.is_code(path)
    assert usercode.is_code(f"{path}:Net")
    with pytest.raises(EegdlError, match="name its class"):
        load_config(path)
    with pytest.raises(EegdlError, match="names no class or function"):
        usercode.resolve(path)
    assert "model" in Request.stored(load_config().replacing(model=path)).given


def test_weights_in_a_search_space_need_no_trust():
    space = {"voters.network.start_from": [r"C:\weights\a.pt"], "training.loss": ["m:loss"]}
    assert list(code_in_space(space)) == ["m:loss"]


def test_a_given_class_is_shown_without_its_folder():
    assert load_config(r"C:\nets\net.py:Net#1f").model == "net.py:Net"
