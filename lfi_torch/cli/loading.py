"""YAML in which names stay names, and a key that is listed twice is refused.

Plain YAML reads `on` and `no` as booleans, and keeps only the last of two equal keys.
"""

import re
from typing import Any

import yaml

_TEXT = "tag:yaml.org,2002:str"
_MERGE = "tag:yaml.org,2002:merge"


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode) or name.tag == _MERGE:
                continue
            if name.value in seen:
                raise ValueError(
                    f"line {name.start_mark.line + 1} lists {name.value!r} a second time. Keep one."
                )
            seen.add(name.value)
            name.tag = _TEXT
            listed = name.value in ("columns", "index", "by", "inputs") and value.id == "sequence"
            for item in value.value if listed else []:
                item.tag = _TEXT
        return super().construct_mapping(node, deep)


# YAML 1.1 wants a point and a sign in an exponent, as in 1.0e+3.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
)


def load_yaml(text: str | bytes) -> Any:
    """The plain Python value of YAML `text`. It builds no other objects."""
    return yaml.load(text, _Loader)
