"""Addresses in messages. Cameras take passwords before the host, in the path and in the query."""

import re

_ADDRESS = re.compile(r"(\w{2,}://)(.*)", re.DOTALL)
_LOGIN = re.compile(r"[^\s:\\]{2,}:\S*@")


def without_secrets(text: str) -> str:
    """Only the scheme and the host of an address; and a mistyped one without its login."""
    if not (found := _ADDRESS.search(text)):
        return _LOGIN.sub("...@", text)
    login, _, rest = found[2].rpartition("@")
    # After such a mark, the @ may be part of a password in the path.
    host = "..." if re.search(r"[/?#]", login) else re.split(r"[/?#&;\s]", rest)[0]
    return text[: found.end(1)] + host
