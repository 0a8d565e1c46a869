from dataclasses import asdict

import spfl
from spfl.codecs.focused import FocusedCodec


class OwnCodec(FocusedCodec):
    """A device can build this only if the server has sent it this file."""


class Own(spfl.SPFLFocusStrategy):
    def make_codec(self):
        return OwnCodec(**asdict(super().make_codec()))
