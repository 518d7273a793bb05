"""Every public name has a NumPy-style docstring that agrees with its code, and whose examples run."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import pytest
from numpydoc.docscrape import NumpyDocString

import comparisons
from cphd.models.part import Part

PACKAGES = ["cphd", "gm_cphd", "smc_cphd", "comparisons"]
MODULES = [
    *PACKAGES,
    *(module.name for module in pkgutil.iter_modules(comparisons.__path__, "comparisons.") if module.ispkg),
    "cphd.exports",
    "cphd.pictures",
    "cphd.stonesoup",
]
# Users get these from a function or through a subclass, so the arguments that make them are not public.
MADE_BY_THE_LIBRARY = {"Filter", "Groups", "Intensity", "LiveTracker", "Result", "Study"}
NEED_EXAMPLES = """
    Model ConstantVelocity RangeBearingSensor BernoulliSpawn from_filterpy GaussianCPHD ParticleCPHD
    Filter.run Filter.step Filter.live Filter.fit infer link simulate compare score ospa
"""
REQUIRED = inspect.Parameter.empty


def is_ours(thing):
    return thing.__module__.partition(".")[0] in PACKAGES


def members_of(cls):
    """Its public methods and properties, with those that it inherits from our own classes."""
    for owner in filter(is_ours, cls.__mro__):
        for name, member in vars(owner).items():
            if isinstance(member, classmethod | staticmethod):
                member = member.__func__
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_code and not name.startswith("_"):
                yield f"{owner.__name__}.{name}", member


def public_names():
    found = {}
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in getattr(module, "__all__", ()):
            found[name] = getattr(module, name)
            if inspect.isclass(found[name]):
                found.update(members_of(found[name]))
    return found


def arguments_of(function):
    """Their defaults, by their names as a docstring writes them."""
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        if default is not REQUIRED and not isinstance(default, int | float | str | tuple):
            default = None  # an object, such as a date, is described in words, as None is
        if name not in ("self", "cls"):
            arguments[stars.get(parameter.kind, "") + name] = default
    return arguments


def keys_of(part):
    """Their defaults, by name. A default that a factory makes is described in words, as None is."""
    return {
        name: REQUIRED if field.is_required() else None if field.default_factory else field.default
        for name, field in part.model_fields.items()
    }


def fields_of(cls):
    """The public fields of a dataclass or a named tuple; None for any other class."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
    return getattr(cls, "_fields", None)


def attributes_of(cls):
    """The public attributes that its constructor assigns."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls.__init__)))
    assigned = [
        node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    ]
    return {node.attr for node in assigned if not node.attr.startswith("_")}


def named(entries):
    """Each name with its entry, of which "a, b : float" gives two."""
    return [(name.strip(), entry) for entry in entries for name in entry.name.split(",")]


def name_faults(entries, real):
    documented = Counter(name for name, _ in named(entries))
    faults = [f"{name} is not documented" for name in real if name not in documented]
    faults += [f"{name} is documented, but does not exist" for name in documented if name not in real]
    faults += [f"{name} is documented twice" for name, count in documented.items() if count > 1]
    return faults + [f"{entry.name} is not described" for entry in entries if not entry.desc]


def argument_faults(entries, defaults):
    """A type ends in "default VALUE", in "optional" if that value is None, or in neither if there is none."""
    faults = name_faults(entries, defaults)
    for name, entry in named(entries):
        stated = re.search(r", default (.+)$", entry.type)
        if stated:
            default = ast.literal_eval(stated[1])
        else:
            default = None if entry.type.endswith(", optional") else REQUIRED
        if name in defaults and default != defaults[name]:
            faults.append(f"{name} is documented with the wrong default")
    return faults


def class_faults(cls, sections):
    if issubclass(cls, BaseException):
        return []
    if issubclass(cls, Part):
        constants = [name for name in cls.__class_vars__ if not name.startswith("_")]
        key_faults = argument_faults(sections["Parameters"], keys_of(cls))
        return key_faults + name_faults(sections["Attributes"], constants)
    if fields_of(cls) is not None:
        return name_faults(sections["Parameters"] + sections["Attributes"], fields_of(cls))
    arguments = {} if cls.__name__ in MADE_BY_THE_LIBRARY else arguments_of(cls.__init__)
    attribute_faults = name_faults(sections["Attributes"], attributes_of(cls))
    return argument_faults(sections["Parameters"], arguments) + attribute_faults


def faults_of(thing):
    """The ways in which a docstring disagrees with its class, function or property."""
    text = inspect.cleandoc(thing.__doc__ or "")  # its own: inspect.getdoc would inherit one
    is_generated = inspect.isclass(thing) and text.startswith(f"{thing.__name__}(")  # as a record's is
    if not text or is_generated:
        return ["it has no docstring"]
    sections = NumpyDocString(text)
    if inspect.isclass(thing):
        return class_faults(thing, sections)
    if not inspect.isfunction(thing):
        return []
    faults = argument_faults(sections["Parameters"], arguments_of(thing))
    returns_something = inspect.signature(thing).return_annotation not in (None, "None")
    if returns_something != bool(sections["Returns"]):
        faults.append("its Returns section disagrees with its annotation")
    return faults


def examples_of(name, thing):
    """They run in an empty namespace, so that a reader can paste them as they are."""
    return doctest.DocTestParser().get_doctest(thing.__doc__ or "", {}, name, filename=None, lineno=None)


def failures_of(examples):
    report = []
    doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    return "".join(report)


PUBLIC = public_names()
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if examples_of(name, thing).examples]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_as_it_is(name):
    assert faults_of(PUBLIC[name]) == []


def test_the_main_names_have_examples():
    assert set(NEED_EXAMPLES.split()) <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failures = failures_of(examples_of(name, PUBLIC[name]))
    assert not failures, failures


def test_inherited_members_and_properties_are_among_the_public_names():
    expected = {"Filter.load", "Result.estimates", "Motion.position_columns", "Gospa", "CPHDTracker.flush"}
    assert expected <= set(PUBLIC)


def documented_function(text):
    def scale(length: float, factor: float = 2.0) -> float:
        return length * factor

    scale.__doc__ = text
    return scale


RIGHT = """Scale a length.

Parameters
----------
length : float
    In metres.
factor : float, default 2.0
    The ratio.

Returns
-------
float
    In metres.
"""


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        (RIGHT, "", "it has no docstring"),
        ("length : float\n    In metres.\n", "", "length is not documented"),
        ("length :", "length, width :", "width is documented, but does not exist"),
        ("length :", "length, length :", "length is documented twice"),
        ("    The ratio.\n", "", "factor is not described"),
        ("default 2.0", "default 3.0", "factor is documented with the wrong default"),
        ("length : float", "length : float, optional", "length is documented with the wrong default"),
        ("Returns\n-------", "Notes\n-----", "its Returns section disagrees with its annotation"),
    ],
)
def test_the_check_finds_each_fault_of_a_function(right, wrong, fault):
    assert faults_of(documented_function(RIGHT)) == []
    assert faults_of(documented_function(RIGHT.replace(right, wrong))) == [fault]


def test_the_check_finds_a_new_key_field_or_attribute():
    class Wider(PUBLIC["Clutter"]):
        __doc__ = PUBLIC["Clutter"].__doc__
        width: float = 1.0

    @dataclasses.dataclass
    class Longer(PUBLIC["Scan"]):
        __doc__ = PUBLIC["Scan"].__doc__
        width: float = 1.0

    class Ruler:
        """It leaves out what its constructor sets."""

        def __init__(self):
            self.width = 1.0

    class Bare(NamedTuple):
        width: float

    for cls in (Wider, Longer, Ruler):
        assert faults_of(cls) == ["width is not documented"]
    assert faults_of(Bare) == ["it has no docstring"]


def test_the_check_finds_an_example_that_is_wrong():
    assert "Expected" in failures_of(examples_of("scale", documented_function(">>> 1 + 1\n3")))
