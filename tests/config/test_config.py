import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError
from eegdl.config.catalog import load_config, model_names
from eegdl.config.yaml_text import dump_yaml, parse_yaml


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configs_as_people_save_them(tmp_path, encoding):
    text = "# réglages\r\n\r\nModel: CSP-LDA\r\nTraining:\r\n  LR: 1e-3\r\n"
    text += "data:\r\n  events: {010: no, T2: Côté droit}\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    config = load_config(file=tmp_path / "c.yaml")
    assert (config.model, config.training.lr, config.data.events) == (
        "csp-lda",
        0.001,
        {"010": "no", "T2": "Côté droit"},
    )


@pytest.mark.parametrize("name", model_names())
def test_a_written_config_reads_back_equal(name, tmp_path):
    config = load_config(name, settings={"data.events": {"1": "1e3", "x": "null"}, "training.lr": 1e-5})
    (tmp_path / "c.yaml").write_text(dump_yaml(config.model_dump(mode="json")))
    assert load_config(file=tmp_path / "c.yaml") == config


BOMB = "a: &a [x,x,x,x,x,x,x,x]\n" + "".join(
    f"{b}: &{b} [{','.join([f'*{a}'] * 8)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("training: {epoch: 3}", "Did you mean 'training.epochs'"),
        ("epochs: 3", "Did you mean 'training.epochs'"),
        ("seed: 1\nseed: 2", "line 2.*given twice"),
        ("training:\n  lr: 0,01", "training.lr.*0,01"),
        ("training:\n\tlr: 1", "line 2"),
        ("filterbank: {bands: [[30, 8]]}", "smaller than the second"),
        ("covariance: {views: [{bands: [9]}]}", "use band 9"),
        ("voters: {mine: {kind: nearst}}", "'mine' .*has the unknown kind 'nearst'. The kinds are covariance, "),
        ("voters: {mine: {weight: 2}}", "no voter 'mine'.*needs a kind"),
        (
            "training: {class_weights: [1, 2]}",
            r"^Setting training.class_weights in \S+ is \[1, 2\]: input should be 'auto' or 'balanced', or a valid",
        ),
        ("training: {class_weights: {left: -1}}", r"^Setting training.class_weights.left in \S+ is -1: [^\n]*than 0.$"),
        ("- a", "key: value"),
        ("", "is empty"),
        ("a: !!python/object/apply:print [1]", "not valid YAML"),
        ("a: " + "[" * 50 + "]" * 50, "nests deeper"),
        ("a: &a [*a]", "aliases"),
        pytest.param(BOMB, "aliases", id="aliases"),
        pytest.param("#" * (2 << 20), "limit", id="size"),
    ],
)
def test_bad_configs_name_their_fault(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(EegdlError, match=message):
        load_config(file=tmp_path / "c.yaml")


@given(st.text("ab1e.-:,[]{}&*!|>'\"\n #", max_size=30))
def test_any_text_gives_a_value_that_survives_writing_or_a_clean_error(text):
    try:
        value = parse_yaml(text, "fuzz")
    except EegdlError as error:
        assert "fuzz" in str(error)
    else:
        assert parse_yaml(dump_yaml(value), "fuzz") == value
