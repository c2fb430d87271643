"""Keeping secrets out of messages, tracebacks, reports and logs, which get passed around."""

import os
import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

# A password may hold slashes, as AWS keys do; a port and then a path is not one.
_USER = re.compile(r"(?<=://)([^\s/]*|[^\s/:]*:(?!\d+/)[^\s?]*)@")
# In a glob, a question mark stands for a character.
_QUERY = re.compile(r"(://[^\s?]*)\?(?![\w?*-]*\.\w{2,7}\b(?!\S*=))([^\s'\"]*[^\s'\".,:;)])")
_REFUSALS = (400, 401, 403, 404)


def without_credentials(text: str) -> str:
    """Cut the user, the password and the query, where signatures travel, from each URL."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


@contextmanager
def secrets_hidden(places: object, storage_options: object = None) -> Iterator[None]:
    """Replace an error that could hold a secret of these URLs or options with one that does not.

    Libraries put addresses and headers into their errors and keep them as attributes, so the new
    error has neither cause nor context. It keeps the frames, and whether trying again may help.
    """
    try:
        yield
    except Exception as error:
        secrets = {*_in_urls(places), *_texts(storage_options)} - {""}
        said = "".join(
            line for link in _chain(error) for line in traceback.format_exception_only(link)
        )
        if not secrets and without_credentials(said) == said:
            raise
        safe = _retold(error, secrets)
        try:
            raise safe.with_traceback(error.__traceback__) from None
        finally:
            safe.__context__ = None


def is_network_error(error: BaseException) -> bool:
    """Tell the errors of fsspec's HTTP clients, which it lets through and which are no OSErrors."""
    return type(error).__module__.startswith(("aiohttp.", "botocore."))


def is_refusal(error: BaseException) -> bool:
    """Tell an answer that will be the same next time from a failure to get one."""
    is_final = isinstance(error, FileNotFoundError | PermissionError)
    return is_final or getattr(error, "status", None) in _REFUSALS


def _retold(error: Exception, secrets: set[str]) -> Exception:
    text = without_credentials(str(error))
    for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
        # A short value, such as a region, must not be cut out of other words.
        pattern = re.escape(secret) if len(secret) >= 6 else rf"(?<!\w){re.escape(secret)}(?!\w)"
        text = re.sub(pattern, "...", text)
    kind: Any = type(error)
    if is_network_error(error):
        kind = PermissionError if is_refusal(error) else ConnectionError
    elif not kind.__module__.startswith(__name__.partition(".")[0]):
        builtins = (base for base in kind.__mro__ if base.__module__ == "builtins")
        kind = next(
            base for base in builtins if not issubclass(base, UnicodeError | ExceptionGroup)
        )
    safe: Exception = kind(text if kind is type(error) else f"{type(error).__name__}: {text}")
    for note in getattr(error, "__notes__", ()):
        if not any(secret in note for secret in secrets):
            safe.add_note(without_credentials(note))
    return safe


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        yield error
        seen.add(id(error))
        error = error.__cause__ or error.__context__


def _in_urls(places: object) -> Iterator[str]:
    """Yield the passwords and the queries, with those of their values that may be a token."""
    for text in _texts(places):
        for user in _USER.findall(text):
            yield user.partition(":")[2] or user
        for _, query in _QUERY.findall(text):
            values = (pair.rpartition("=")[2] for pair in query.split("&"))
            yield from [query, *(value for value in values if len(value) >= 4)]


def _texts(value: object) -> Iterator[str]:
    """Yield all text in nested options or lists."""
    if isinstance(value, str | os.PathLike):
        yield os.fsdecode(value)
    elif isinstance(value, Mapping | list | tuple) and not hasattr(value, "dims"):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
