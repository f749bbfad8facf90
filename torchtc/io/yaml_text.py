"""The YAML of configs and of ``--option``."""

import re
from typing import Any

import yaml


class _Loader(yaml.SafeLoader):
    """Safe YAML that reads 1e-3 as a number, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        names = [key.value for key, _ in node.value]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise yaml.YAMLError(
                    f"the key {name!r} is given twice, on line {node.value[index][0].start_mark.line + 1}"
                )
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def parse_yaml(text: str | bytes) -> Any:
    """The value that a piece of YAML spells."""
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"This is not valid YAML: {error}") from None
