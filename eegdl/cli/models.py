"""`eegdl models`: list the shipped models."""

from eegdl.cli.printing import say


def models() -> None:
    """List the models that --model takes, the recommended ones first."""
    from eegdl.config.catalog import OPEN, RECOMMENDED, load_config, model_names

    papers = [name for name in model_names() if name not in (*RECOMMENDED, *OPEN)]
    for title, names in {
        "Recommended": RECOMMENDED,
        "Yours, and other libraries'": OPEN,
        "From the papers": papers,
    }.items():
        say(f"{title}:" if names is RECOMMENDED else f"\n{title}:")
        for name in names:
            say(f"  {OPEN.get(name, name):22}{load_config(name).description}")
