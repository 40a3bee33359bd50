"""`eegdl models`: list the shipped models."""

from eegdl.cli.printing import to_stdout


def models() -> None:
    """List the models for --model, recommended ones first."""
    from eegdl.config.catalog import OPEN, RECOMMENDED, load_config, model_names

    from_papers = [name for name in model_names() if name not in (*RECOMMENDED, *OPEN)]
    sections = [
        ("Recommended:", list(RECOMMENDED)),
        ("\nYours, and other libraries':", list(OPEN)),
        ("\nFrom the papers:", from_papers),
    ]
    for heading, names in sections:
        to_stdout(heading)
        for name in names:
            to_stdout(f"  {OPEN.get(name, name):22}{load_config(name).description}")
