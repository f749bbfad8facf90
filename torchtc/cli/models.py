"""``torchtc models``."""

import inspect
from argparse import Namespace

from torchtc import checks
from torchtc.cli.options import print_json
from torchtc.completion.front import list_models
from torchtc.models.registry import MODELS


def run(arguments: Namespace) -> None:
    """List the models, or describe the one that is named."""
    names = list_models() if arguments.name is None else [checks.choice("method", arguments.name, list_models())]
    texts = {name: inspect.getdoc(MODELS[name]) or "" for name in names}
    summaries = {name: text.partition("\n")[0] for name, text in texts.items()}
    if arguments.json:
        print_json({name: {"summary": summaries[name], "options": MODELS[name].options()} for name in names})
    elif arguments.name is None:
        print("\n".join(f"{name:10}{summary}" for name, summary in summaries.items()))
    else:
        print(f"{texts[arguments.name]}\n\nAll options: {', '.join(MODELS[arguments.name].options())}")
