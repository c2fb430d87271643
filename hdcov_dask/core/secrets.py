"""Keeping secrets out of messages, reports and logs, which get passed around."""

import re

# A password may hold slashes, as AWS keys do; a port and then a path is not one.
_USER = re.compile(r"(?<=://)([^\s/]*|[^\s/:]*:(?!\d+/)[^\s?]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def without_credentials(text: str) -> str:
    """Cut the user, the password and the query, where signatures travel, from each URL."""
    return _QUERY.sub(r"\1", _USER.sub("", text))
