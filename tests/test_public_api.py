"""The public names and signatures are a promise: the list may grow, and nothing in it may go."""

import re
from pathlib import Path

from tests.public_api import PINNED, exported, public_lines, returned


def test_public_names_signatures_and_flags_are_the_pinned_ones():
    assert list(public_lines()) == PINNED.read_text("utf-8").splitlines()


def test_the_reference_has_each_public_name_once():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    listed = [
        own for page in pages for own in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M)
    ]
    names = [name.replace("td", "torchdase", 1) for name, _ in exported()]
    names += [f"{kind.__module__}.{name}" for name, kind in returned()]
    assert sorted(listed) == sorted(names)


def test_every_call_of_the_first_release_still_binds():
    def by_name(lines):
        calls = (line.partition("(") for line in lines if not line.startswith("torchdase "))
        return {name: rest[:-1] for name, _, rest in calls}

    now = by_name(public_lines())
    for name, old in by_name(
        PINNED.with_stem("public-api-v1").read_text("utf-8").splitlines()
    ).items():
        # A parameter may gain a default, and keywords may be added or spelt out.
        positional, _, keywords = old.replace("**options", "*, ").partition("*, ")
        assert (
            now[name]
            .replace("y=None", "y")
            .startswith(positional.replace("y=None", "y").rstrip(", "))
        ), name
        assert all(word in now[name] for word in keywords.split(", ") if word != "*"), name


def test_every_command_of_the_first_release_keeps_its_arguments_and_flags():
    def commands(lines):
        return {words[1]: words[2:] for words in map(str.split, lines) if words[0] == "torchdase"}

    now = commands(public_lines())
    old = commands(PINNED.with_stem("public-api-v1").read_text("utf-8").splitlines())
    assert len(old) == 13
    for name, words in old.items():
        # Arguments go by their places, and flags by their names.
        arguments = [word for word in words if not word.startswith("-")]
        assert now[name][: len(arguments)] == arguments, name
        assert set(words) <= set(now[name]), name
