"""Users' text, made safe to show or store."""

import re

# Control characters steer terminals, and so do the marks that reverse the direction of text.
# XML can hold neither those nor surrogates and the two non-characters.
_UNSAFE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    return _UNSAFE.sub("?", text)
