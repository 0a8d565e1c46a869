"""Load a Flower app as the simulation engine does, with its two threads at their least lucky.

python two_threads.py APP_FOLDER FIRST_SIDE
"""

import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from flwr.clientapp.utils import get_load_client_app_fn
from flwr.supercore.object_ref import load_app

folder, first = sys.argv[1:]
project = tomllib.loads(Path(folder, "pyproject.toml").read_text())
names = project["tool"]["flwr"]["app"]["components"]
sides = {
    "server": lambda: load_app(names["serverapp"], RuntimeError, folder),
    "client": lambda: get_load_client_app_fn(names["clientapp"], folder, False)("", "", ""),
}
half_imported, other_ended = threading.Event(), threading.Event()


def hold_up(event, arguments):
    if event == "import" and arguments[0] == "spfl.unlinked":
        half_imported.set()
        other_ended.wait(1)  # In vain, if the other thread waits for this one as it should.


sys.addaudithook(hold_up)
with ThreadPoolExecutor() as pool:
    early = pool.submit(sides.pop(first))
    assert half_imported.wait(60)
    late = pool.submit(*sides.values())
    late.add_done_callback(lambda _: other_ended.set())
    print(*sorted(type(side.result()).__name__ for side in (early, late)))
print(sys.modules["spfl"].__file__)
