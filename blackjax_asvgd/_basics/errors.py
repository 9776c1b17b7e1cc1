"""Another library's error, as a part of a message of ours."""

import textwrap

_WIDTH = 200  # a compiler's error can run to pages


def brief(error: BaseException) -> str:
    return textwrap.shorten(repr(error), _WIDTH, placeholder=" ...")
