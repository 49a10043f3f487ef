"""A program written against release 0.1.0 keeps working: its names, parameters and flags."""

import builtins
import inspect
import math
import re
from functools import reduce
from importlib import import_module
from typing import get_args, get_type_hints

import pytest
from released import attributes, returned_objects, sections
from runs import command

import labtomo

NAMES = sections("names.txt")
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def signature_of(text):
    """The signature that the text `(a, b=1, *, c)` spells."""
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {"inf": math.inf}))


def unpacked_keywords(function, parameter):
    """The keywords that `**options: Unpack[Group]` declares."""
    hint = parameter.annotation
    if isinstance(hint, str):
        hint = get_type_hints(function)[parameter.name]
    return {name for group in get_args(hint) for name in getattr(group, "__annotations__", ())}


def breaks(then, function):
    """Each way in which a call that suited the signature `then` could fail or change."""
    now = inspect.signature(function).parameters
    by_position = [p for p in now.values() if p.kind in POSITIONAL]
    rest = [p for p in now.values() if p.kind is p.VAR_KEYWORD]
    for position, old in enumerate(then.parameters.values()):
        new = now.get(old.name)
        if old.kind is old.VAR_KEYWORD:
            continue  # test_keywords.py passes each keyword that this took.
        if old.kind is old.VAR_POSITIONAL:
            if all(p.kind is not old.kind for p in now.values()):
                yield f"*{old.name} is gone"
        elif new is None:
            is_keyword = old.kind is old.KEYWORD_ONLY
            if not (is_keyword and rest and old.name in unpacked_keywords(function, rest[0])):
                yield f"{old.name} is gone"
        elif old.kind in POSITIONAL and by_position[position : position + 1] != [new]:
            yield f"{old.name} has moved"
        elif new.kind is new.POSITIONAL_ONLY and old.kind is not new.kind:
            yield f"{old.name} is no longer a keyword"
        elif old.default is not old.empty and new.default is new.empty:
            yield f"{old.name} has lost its default"
        elif old.default not in (old.empty, ..., new.default):
            yield f"{old.name} has another default"
    for new in now.values():
        is_required = new.default is new.empty and new.kind in (*POSITIONAL, new.KEYWORD_ONLY)
        if is_required and new.name not in then.parameters:
            yield f"{new.name} is new, and has no default"


def faults(module, line):
    path, rest = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    name, *member = path.split(".")
    if name not in module.__all__:
        return ["it is not exported"]
    value = getattr(module, name)
    if member and not rest:
        return [] if member[0] in {*attributes(value), *dir(value)} else ["it is gone"]
    if rest.startswith("("):
        function = reduce(lambda owner, part: getattr(owner, part, None), member, value)
        return list(breaks(signature_of(rest), function)) if function else ["it is gone"]
    verb, *words = rest.split() or [""]
    if verb == "holds":
        return [f"{word} is gone" for word in words if word not in value]
    if verb == "is":
        bases = {word: getattr(builtins, word, None) or getattr(labtomo, word) for word in words}
        return [f"it is no {word}" for word, base in bases.items() if not issubclass(value, base)]
    if verb == "needs":
        return [f"subclasses now need {word}" for word in value.__abstractmethods__ - {*words}]
    return []


@pytest.mark.parametrize("package", NAMES)
def test_every_released_name_takes_what_it_took(package):
    module = import_module(package)
    assert {line: found for line in NAMES[package] if (found := faults(module, line))} == {}


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ("(a, b=1, d=0, *, c=2, e=None)", []),
        ("(a, b=1, c=2)", []),
        ("(a, *, b=1, c=2)", ["b has moved"]),
        ("(a, b=1, /, *, c=2)", ["a is no longer a keyword", "b is no longer a keyword"]),
        ("(a, b=3, *, c)", ["b has another default", "c has lost its default"]),
        ("(a, b=1, **options)", ["c is gone"]),
        ("(a, b=1, *, c=2, d)", ["d is new, and has no default"]),
    ],
)
def test_the_comparison_tells_growth_from_a_break(now, expected):
    function = eval(f"lambda {now[1:-1]}: None")
    assert list(breaks(signature_of("(a, b=1, *, c=2, **options)"), function)) == expected


def test_what_is_returned_keeps_its_attributes(tmp_path):
    objects, then = returned_objects(tmp_path), sections("returned.txt")
    assert [
        (key, name) for key in then for name in then[key] if not hasattr(objects[key], name)
    ] == []


@pytest.mark.parametrize(
    ("name", "flags"), sections("flags.txt").items(), ids=sections("flags.txt")
)
def test_every_released_flag_is_taken(name, flags, capsys):
    # The words are parsed before the help is shown, and their values are not looked at. A switch
    # comes last, where one that has begun to want a value gets none.
    with_values = [flag for flag in flags if "=" in flag]
    for words in [with_values, *([flag] for flag in flags if "=" not in flag)]:
        outcome = command(capsys, name, "--help", *words)
        assert outcome.code == 0, outcome.err
    assert command(capsys, name, "--help", "--never-released").code == 2


def test_the_version_is_printed(capsys):
    assert command(capsys, "--version").out == f"labtomo {labtomo.__version__}\n"
    assert command(capsys, "-h").code == 0
