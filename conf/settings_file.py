"""Read a YAML file of settings, such as a run's own config.yaml."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from spfl.conf.migration import migrated, readable
from spfl.conf.schema import FORMAT_VERSION
from spfl.errors import SettingError
from spfl.readers.text import read_text
from spfl.usercode.own_code import ARGUMENT_GROUPS


class _Loader(yaml.SafeLoader):
    """A YAML loader that refuses a repeated key, and reads `010` as 10 and `1e3` as a number."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [str(key.value) for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"{key} is given twice")
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: yaml.ScalarNode) -> Any:
        return int(node.value) if re.fullmatch(r"[+-]?\d+", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[+-]?\d+\.?\d*[eE][+-]?\d+$"), list("+-0123456789")
)


def dotted(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted names."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat.update(dotted(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def canonical(name: str) -> str:
    """A setting's name in lower case, but for the user's own arguments."""
    name = name.strip()
    for prefix in ARGUMENT_GROUPS:
        if name.lower().startswith(prefix) and name.lower() not in ("model.name", "model._target_"):
            return prefix + name[len(prefix) :]
    return name.lower()


def read_settings(path: str | Path) -> dict[str, Any]:
    """The file's settings under dotted names."""
    text = re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), read_text(path, "settings file"))
    try:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text)):
            raise yaml.YAMLError("aliases such as *name are not read; write the value out")
        tree = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise SettingError(f"Settings file {path} is not valid YAML: {reason}") from None
    if not isinstance(tree, dict):
        raise SettingError(f"Settings file {path} should hold lines of `name: value`.")
    values = {canonical(name): value for name, value in dotted(tree).items()}
    for name, value in values.items():
        if "\ufffd" in f"{name}{value}":
            raise SettingError(f"Settings file {path}: {name} is not UTF-8. Save it as UTF-8.")
    version = values.pop("format_version", FORMAT_VERSION)
    return migrated(values, readable(version, path))
