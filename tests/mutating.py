"""Changes the code that gives verdicts and exit statuses, one small step at a time, and lists what no test notices.

    python -m tests.mutating [SURVIVORS.txt]

It is not run by CI, and needs `fork`. mutmut passes over properties, and the exit status is one. A mutant is compiled
in memory, so no file is changed. Read each survivor: one that changes only a text or a wait is harmless.
Given the output of an earlier run, it tries only those survivors again.
"""

import ast
import copy
import importlib.machinery
import os
import re
import signal
import sys
from importlib import import_module
from pathlib import Path

import pytest

#: Each module, and the functions in it that are changed; none named means all.
TARGETS = {
    "analyzer.conformance.record": (),
    "analyzer.conformance.run.verdict": (),
    "analyzer.conformance.run.confirmation": (),
    "analyzer.conformance.run.runner": (),
    "analyzer.conformance.run.session": ("_run", "_judge", "_without_verdict", "_blame"),
    "analyzer.conformance.run.trial": ("play_until_sure",),
    "analyzer.conformance.bench.matching": ("_host", "_can", "attempt_outcome"),
    "analyzer.conformance.pytest_bench": ("check",),
    "analyzer.cli.checking": ("run_and_report",),
}
#: They open no port and are quick, since each mutant runs them all.
TESTS = [f"tests/analyzer/conformance/test_judging{part}.py" for part in ("", "_replays", "_runs")]
SWAPS = {
    ast.Eq: [ast.NotEq], ast.NotEq: [ast.Eq], ast.Is: [ast.IsNot], ast.IsNot: [ast.Is], ast.In: [ast.NotIn],
    ast.NotIn: [ast.In], ast.Lt: [ast.LtE, ast.GtE], ast.LtE: [ast.Lt, ast.Gt], ast.Gt: [ast.GtE, ast.LtE],
    ast.GtE: [ast.Gt, ast.Lt],
}  # fmt: skip
MEMBERS = {"Verdict": ("PASS", "FAIL"), "Grade": ("DOCUMENTED", "OPEN"), "Fit": ("YES", "NO")}


def changed(node, **fields):
    other = copy.copy(node)
    vars(other).update(fields)
    return other


def replacements(node):
    match node:
        case ast.Compare(ops=[operator]):
            yield from (changed(node, ops=[other()]) for other in SWAPS[type(operator)])
        case ast.BoolOp(values=values):
            yield changed(node, op=ast.Or() if isinstance(node.op, ast.And) else ast.And())
            for at in range(len(values)):
                rest = values[:at] + values[at + 1 :]
                yield changed(node, values=rest) if rest[1:] else rest[0]
        case ast.UnaryOp(op=ast.Not()):
            yield node.operand
        case ast.If() | ast.IfExp():
            yield from (changed(node, test=ast.Constant(value)) for value in (True, False))
        case ast.Constant(value=bool() as value):
            yield ast.Constant(not value)
        case ast.Constant(value=int() as value):
            yield ast.Constant(value + 1)
        case ast.Attribute(value=ast.Name(id=name)) if name in MEMBERS:
            yield from (changed(node, attr=member) for member in MEMBERS[name] if member != node.attr)
        case ast.Assign() | ast.AugAssign() | ast.Raise() | ast.Break() | ast.Expr(value=ast.Call()):
            yield ast.Pass()


def mutants(source, functions):
    """Each mutant's line, what was changed, and its code."""
    tree = ast.parse(source)
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef) and (not functions or function.name in functions):
            for parent in ast.walk(function):
                for name, value in ast.iter_fields(parent):
                    children = value if isinstance(value, list) else [value]
                    for at, child in enumerate(children):
                        for other in replacements(child):
                            mutated = [*children[:at], other, *children[at + 1 :]]
                            setattr(parent, name, mutated if isinstance(value, list) else other)
                            code = compile(ast.fix_missing_locations(tree), "mutant", "exec")
                            setattr(parent, name, value)
                            before, after = (ast.unparse(each).splitlines()[0] for each in (child, other))
                            yield child.lineno, f"{before}  ->  {after}", code


def passes(module=None, code=None):
    """Whether the tests pass with `code` in place of this module."""
    if (child := os.fork()) == 0:
        loader, load = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.get_code
        loader.get_code = lambda self, name: code if name == module else load(self, name)
        os.dup2(quiet := os.open(os.devnull, os.O_WRONLY), 1), os.dup2(quiet, 2)
        signal.alarm(60)
        options = ["-xq", "--assert=plain", "-pno:cacheprovider", "-pno:timeout", "-pno:hypothesispytest"]
        os._exit(int(pytest.main([*options, *TESTS])))
    return os.waitpid(child, 0)[1] == 0


def main():
    for shared in (
        "analyzer.emulator",
        "analyzer.links.ports",
        "can",
        "hypothesis",
        "jinja2",
        "rich.progress",
        "typer",
    ):
        import_module(shared)
    assert passes(), "the tests fail with no change"
    earlier = re.sub(r":\d+: ", " ", Path(sys.argv[1]).read_text()).splitlines() if sys.argv[1:] else None
    total = survived = 0
    for module, functions in TARGETS.items():
        for line, change, code in mutants(Path(module.replace(".", "/") + ".py").read_text(), functions):
            name, total = module.rpartition(".")[2], total + 1
            if (earlier is None or f"{name} {change}" in earlier) and passes(module, code):
                survived += 1
                print(f"{name}:{line}: {change}", flush=True)
    print(f"{survived} of {total} mutants survived")


if __name__ == "__main__":
    main()
