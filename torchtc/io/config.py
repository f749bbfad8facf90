"""Reading YAML configs into checked schemas. A mistake is reported with its key."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

import pydantic

from torchtc.io.atomic import PathLike
from torchtc.io.yaml_text import parse_yaml

VERSION = 1


class Section(pydantic.BaseModel):
    """A mapping in a config, which takes no keys but its own."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


class Config(Section):
    """A whole config. A file without a version has version 1."""

    version: Literal[1] = 1


C = TypeVar("C", bound=Config)


def load_config(path: PathLike, schema: type[C]) -> C:
    """Read and check a config."""
    with blame(str(path)):
        content = parse_yaml(Path(path).read_bytes())
        if not isinstance(content, dict):
            raise ValueError(f"Expected a mapping with the keys {', '.join(schema.model_fields)}.")
        if isinstance(content.get("version"), int) and content["version"] > VERSION:
            raise ValueError(f"version: this torchtc reads configs up to version {VERSION}. Upgrade it.")
        try:
            return schema.model_validate(content)
        except pydantic.ValidationError as error:
            raise ValueError(" ".join(_explain(problem) for problem in error.errors())) from None


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put ``key`` in front of the message of any error that bad input causes inside the block."""
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise ValueError(f"{key}: {error}") from error


def _explain(problem: Any) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    plain = {"extra_forbidden": "unknown key; check its spelling", "missing": "this key is required"}
    return f"{key}: {plain.get(problem['type'], problem['msg'])}."
