"""The outcome of a command in words, for the terminal and for the report."""

from dataclasses import dataclass, field


@dataclass
class Summary:
    title: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    good: bool = True
    verdict: str = ""  # why the result is good, or is not
    next_step: str = ""

    @property
    def last_line(self) -> str:
        following = f" Next: {self.next_step}" if self.next_step else ""
        return f"{'Good' if self.good else 'Not good'}: {self.verdict.rstrip('.')}.{following}"

    def body(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, *(f"  {name:<{width}}  {text}" for name, text in self.facts.items())]
        lines += [f"warning: {text}" for text in self.warnings]
        return "\n".join(printable(line) for line in lines)

    def __str__(self) -> str:
        return f"{self.body()}\n{printable(self.last_line)}" if self.verdict else self.body()


def printable(text: str) -> str:
    """Keep a name from a bag from moving the cursor or starting a line of its own."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
