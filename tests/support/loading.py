"""Load data as a server and as a device do."""

import json

from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.workload import datasets


def settings_of(*words):
    return resolve(compose.parse(words))


def both(*words):
    """What the server loads, and what a device in another process trains on."""
    loaded = datasets.checked(settings_of(*words), need_train=True)
    return loaded, on_device(loaded, None, *words)


def on_server(*words):
    return datasets.checked(settings_of(*words), need_train=False)


def on_device(loaded, root, *words):
    datasets._latest.clear()
    return datasets.for_device(settings_of(*words), json.loads(json.dumps(loaded.schema)), root)


def warned(loaded, text):
    return any(text in warning for warning in loaded.warnings)
