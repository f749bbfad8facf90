"""``torchtc models``."""

import inspect
from argparse import Namespace

from torchtc import checks
from torchtc.catalogue import list_models, model_class
from torchtc.cli.options import print_json


def run(arguments: Namespace) -> None:
    """List the models, or describe the one that is named."""
    names = list_models() if arguments.name is None else [checks.choice("method", arguments.name, list_models())]
    texts = {name: inspect.getdoc(model_class(name)) or "" for name in names}
    summaries = {name: text.partition("\n")[0] for name, text in texts.items()}
    if arguments.json:
        print_json({name: {"summary": summaries[name], "options": model_class(name).options()} for name in names})
    elif arguments.name is None:
        print("\n".join(f"{name:10}{summary}" for name, summary in summaries.items()))
    else:
        print(f"{texts[arguments.name]}\n\nAll options: {', '.join(model_class(arguments.name).options())}")
