"""The text of a .geo file, to search and to edit without regard to its comments and strings."""

import re
from pathlib import Path

type Span = tuple[int, int]

_COMMENT_OR_STRING = re.compile(r"""//[^\n]*|/\*.*?\*/|("[^"]*"|'[^'\n]*')""", re.DOTALL)
# What may stand between two statements, and ends with no semicolon.
_CONTROL = re.compile(
    r"\s*(?:(?:EndIf|EndFor|Else|Return)\b|(?:Macro|Function)\s+(?:\w+|\"_*\")"
    r"|(?P<opens>(?:If|ElseIf|For)\s*\(|For\s+\w+\s+In\s*\{))"
)


class Script:
    """A .geo file and the edits to it, which leave its line ends in place."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._text = path, text
        self._bare = _COMMENT_OR_STRING.sub(lambda found: found[1] or " " * len(found[0]), text)
        self._masked = _COMMENT_OR_STRING.sub(
            lambda found: f'"{"_" * (len(found[0]) - 2)}"', self._bare
        )
        self._edits: list[tuple[Span, str]] = []

    def find(self, pattern: str) -> list[re.Match[str]]:
        """The matches in the text, with comments as blanks and the insides of strings as _."""
        return list(re.finditer(pattern, self._masked))

    def source(self, span: Span) -> str:
        """A part of the text, on one line and without comments."""
        return self._bare[slice(*span)].replace("\n", " ").strip()

    def arguments(self, start: int) -> list[Span]:
        """The parts between commas, from just inside a bracket to its partner."""
        spans, depth = [], 0
        for mark in re.compile(r"[][(){},]").finditer(self._masked, start):
            depth += (mark[0] in "([{") - (mark[0] in ")]}")
            if depth < 0 or (depth == 0 and mark[0] == ","):
                spans.append((start, mark.start()))
                start = mark.end()
            if depth < 0:
                break
        return spans or [(start, start)]

    def statement_start(self, position: int) -> int:
        """Where the whole statement around a position starts, after any If or For before it."""
        start, depth = 0, 0
        for mark in re.finditer(r"[{};]", self._masked[:position]):
            depth += (mark[0] == "{") - (mark[0] == "}")
            if depth == 0 and mark[0] == ";":
                start = mark.end()
            elif depth == 0 and re.match(r"\s*[A-Za-z]", self._masked[mark.end() : position]):
                start = mark.end()  # Extrude {...} {...} and its like end with a brace
        while control := _CONTROL.match(self._masked, start):
            start = self.arguments(control.end())[-1][1] + 1 if control["opens"] else control.end()
        return position - len(self._masked[start:position].lstrip())

    def replace(self, span: Span, text: str) -> None:
        self._edits.append((span, text))

    def insert(self, position: int, text: str) -> None:
        self.replace((position, position), text)

    def edited(self) -> str:
        """The text with its edits."""
        parts, done = [], 0
        for (start, end), text in sorted(self._edits, key=lambda edit: edit[0]):
            if start >= done:
                line_ends = "\n" * self._text.count("\n", start, end)
                parts += [self._text[done:start], f" {text} {line_ends}"]
                done = end
        return "".join([*parts, self._text[done:]])
