"""Checks the JSON graph in a .pt2 archive against an allow-list.

While it loads a graph, torch
- evaluates shape expressions with sympy, which calls `eval`;
- finds operators by `getattr`, and calls them;
- pastes the names of values, arguments, subgraphs and tensors into Python source, and runs it;
- imports the modules that the layout of the inputs or outputs (a pytree spec) names.

So each string must pass the check for its field. One in any other field, such as a later torch may add, must be a
plain name. Numbers and booleans pass anywhere.
"""

import ast
import json
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

from eegdl.migrate.models import EARLIER_EXPORT_PREFIXES

_ATEN_OPERATOR = re.compile(r"torch\.ops\.aten\.(?P<name>\w+)\.(?P<overload>\w+)", re.ASCII)
# The tensor operators that reach beyond their tensors: to files, the terminal, or the state of the process.
_OUTSIDE_OPERATOR = re.compile(r"from_file|save|_print|warn|_backward|record_stream|_cufft_\w+|_test_\w+")
_OTHER_OPERATOR = re.compile(
    r"""
    # Arithmetic on sizes.
      _operator\.(add|sub|mul|truediv|floordiv|mod|pow|neg|pos|abs|eq|ne|lt|le|gt|ge|and_|or_|not_|lshift|rshift)
    | math\.(trunc|ceil|floor)
    | torch\._?sym_(int|float|ite|max|min|not|sqrt|sum)
    # Control flow and modes. They call subgraphs, which are checked like the main graph.
    | torch\.ops\.higher_order\.(
        cond|switch|while_loop|while_loop_stack_output|map_impl|scan|associative_scan|flex_attention|out_dtype
        |invoke_subgraph|hints_wrapper|wrap_with_set_grad_enabled|wrap_with_autocast
    )
    # What torch.vmap and torch.func.jvp leave in a graph.
    | torch\._functorch\.predispatch\.(
        lazy_load_decompositions|_(add|remove)_batch_dim|_(vmap|jvp)_(in|de)crement_nesting
        |_(make|unpack)_dual|_(enter|exit)_dual_level|_unwrap_for_grad
    )
    """,
    re.VERBOSE,
)

# No line breaks, comments or escapes, which sympy's tokenizer may read otherwise than Python's parser does.
_EXPRESSION_TEXT = re.compile(r"[\w ,.'()=+*/-]+", re.ASCII)
_SYMBOL = re.compile(r"[a-z]+\d+")
_CONSTANTS = ("true", "false", "oo", "int_oo", "zoo", "nan")
_FUNCTION = re.compile(
    r"""
    # Of sympy.
      Symbol|Integer|Float|Rational|Add|Mul|Pow|Mod|Max|Min|Abs|floor|ceiling|And|Or|Not|Piecewise|ExprCondPair
    | Eq|Ne|Equality|Unequality|(Strict)?(Less|Greater)Than
    # Of torch.
    | (Floor|Ceil|Clean|IntTrue|FloatTrue)Div|(Ceil|Floor|Trunc|Round)ToInt|(Trunc)?ToFloat|RoundDecimal|[LR]Shift
    | PythonMod|ModularIndexing|Where|PowByNatural|FloatPow|Identity|IsNonOverlappingAndDenseIndicator
    | (OpaqueUnaryFn|BitwiseFn)_\w+
    """,
    re.VERBOSE,
)
# Every other function would evaluate a string that it is given.
_STRING_ARGUMENTS = {"Symbol": _SYMBOL, "Float": re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")}

_MODEL_PREFIXES = ("ensemble.", *EARLIER_EXPORT_PREFIXES)  # of the tensors' paths
# torch numbers what it puts at the top of the module: constants such as lifted_tensor_0, and subgraphs.
_NUMBERED_NAME = re.compile(r"[A-Za-z_]\w*\d", re.ASCII)
_TENSOR_PATH_FIELDS = ("parameter_name", "buffer_name", "tensor_constant_name")
# Text that torch only compares, or writes into source with `repr`.
_TEXT_FIELDS = ("as_string", "as_strings", "fqn", "torch_version")
_OBJECT_FIELDS = ("as_custom_obj", "custom_obj", "constant_input", "token")
# Their keys are names chosen by the model, and not fields.
_MAP_FIELD = re.compile(r"\w+_values|as_string_to_argument")
# Debugging notes, and guards as Python source. A graph runs without them.
_DROPPED_FIELDS = ("metadata", "guards_code")

_MAX_QUOTED_LENGTH = 100


class Pt2Refusal(Exception):
    """The archive holds what eegdl does not write. The message is a clause that says what."""


def quoted(value: object) -> str:
    """Return a value from the file for a message: short, and with control characters escaped."""
    text = repr(value)
    if len(text) > _MAX_QUOTED_LENGTH:
        return f"{text[:_MAX_QUOTED_LENGTH]}..."
    return text


def _check_name(name: str) -> None:
    """Refuse all but an identifier, the empty name that an argument may have, and -Infinity, which JSON lacks."""
    if not (name.isidentifier() or name in ("", "-Infinity")):
        raise Pt2Refusal(f"it has {quoted(name)} where a plain name belongs")


def _is_tensor_operator(target: str) -> bool:
    """Tell whether `target` is an ATen operator that only computes on tensors.

    TorchScript's built-in functions are under `aten` too, but the dispatcher has no kernel for them.
    """
    import torch

    match = _ATEN_OPERATOR.fullmatch(target)
    if not match or _OUTSIDE_OPERATOR.fullmatch(match["name"]):
        return False
    name = f"aten::{match['name']}.{match['overload']}"
    return torch._C._dispatch_has_kernel(name.removesuffix(".default"))


def _check_operator(target: str) -> None:
    if not (_OTHER_OPERATOR.fullmatch(target) or _is_tensor_operator(target)):
        raise Pt2Refusal(
            f"it calls {quoted(target)}, which is not a pure tensor operator of this torch, "
            "and may touch files, print or run Python"
        )


def _is_arithmetic(node: ast.expr) -> bool:
    """Tell whether an expression is made only of numbers, symbols, operators and calls of the allowed functions."""
    match node:
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.Name(id=name):
            return name in _CONSTANTS or bool(_SYMBOL.fullmatch(name))
        case ast.UnaryOp(operand=operand):
            return _is_arithmetic(operand)
        case ast.BinOp(left=left, right=right):
            return _is_arithmetic(left) and _is_arithmetic(right)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords) if _FUNCTION.fullmatch(name):
            pattern = _STRING_ARGUMENTS.get(name)
            match arguments:
                case [ast.Constant(value=str(text))] if pattern and pattern.fullmatch(text):
                    arguments = []  # the one string that this function may take
            keyword_values = [keyword.value for keyword in keywords]
            return all(_is_arithmetic(argument) for argument in [*arguments, *keyword_values])
    return False


def _check_expression(text: str) -> None:
    try:
        is_allowed = _EXPRESSION_TEXT.fullmatch(text) and _is_arithmetic(ast.parse(text, mode="eval").body)
    except SyntaxError:
        is_allowed = False
    if not is_allowed:
        raise Pt2Refusal(f"its shape expression {quoted(text)} is not plain arithmetic")


def _is_plain_layout(layout: dict[str, Any]) -> bool:
    """Tell whether a pytree spec has only leaves, tuples and dicts, and no context that could name a module."""
    return (
        layout["type"] in (None, "builtins.tuple", "builtins.dict")
        and layout["context"] in (None, "null", "[]")
        and all(_is_plain_layout(child) for child in layout["children_spec"])
    )


def _check_layout(text: str) -> None:
    _version, layout = json.loads(text)
    if not _is_plain_layout(layout):
        raise Pt2Refusal("its inputs or outputs are not plain tensors")


def _is_module_attribute(name: str) -> bool:
    """Tell whether `getattr` would find a method or the inner state of a module under this name."""
    import torch

    return hasattr(torch.nn.Module(), name)


def _check_subgraph_name(name: str) -> None:
    if not _NUMBERED_NAME.fullmatch(name) or _is_module_attribute(name):
        raise Pt2Refusal(f"it names a subgraph {quoted(name)}")


def _check_tensor_paths(paths: set[str]) -> None:
    """Refuse a dotted path unless it leads through submodules to a tensor, and not to a method of either.

    torch writes a part that is no identifier between double quotes, unescaped. Python reads the others in NFKC form.
    """
    normalized = {path: unicodedata.normalize("NFKC", path) for path in paths}
    tensors = set(normalized.values())
    for path, normalized_path in normalized.items():
        attributes = normalized_path.split(".")
        parents = {".".join(attributes[:length]) for length in range(1, len(attributes))}
        is_in_place = path == "alignment" or path.startswith(_MODEL_PREFIXES) or _NUMBERED_NAME.fullmatch(path)
        is_quotable = path.isprintable() and '"' not in path and "\\" not in path
        leads_through_a_tensor = bool(parents & tensors)
        if (
            not is_in_place
            or not is_quotable
            or leads_through_a_tensor
            or any(_is_module_attribute(attribute) for attribute in attributes)
        ):
            raise Pt2Refusal(f"it names a tensor {quoted(path)}")


_STRING_CHECKS: dict[str, Callable[[str], None]] = {
    "expr_str": _check_expression,
    "target": _check_operator,
    "as_operator": _check_operator,
    "in_spec": _check_layout,
    "out_spec": _check_layout,
}


def _strings(value: Any, field: str = "") -> Iterator[tuple[str, str]]:
    """Yield each string in `value` with the field that holds it, and empty the fields that are dropped."""
    if isinstance(value, str):
        yield field, value
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item, field)
    elif field in _STRING_CHECKS or field in _TENSOR_PATH_FIELDS:
        raise Pt2Refusal(f"its field {field} is not text")
    elif isinstance(value, dict):
        yield from _strings_of_object(value, field)


def _strings_of_object(content: dict[str, Any], field: str) -> Iterator[tuple[str, str]]:
    """Do as `_strings` for a JSON object. Where its keys are chosen by the model, they are yielded too."""
    if field == "as_graph":
        _check_subgraph_name(content["name"])
    for key, value in content.items():
        if field == "range_constraints":
            yield "expr_str", key
            yield from _strings(value)
        elif _MAP_FIELD.fullmatch(field):
            yield "name", key
            yield from _strings(value)
        elif key in _OBJECT_FIELDS:
            raise Pt2Refusal(f"it takes something other than a tensor ({key})")
        elif key in _DROPPED_FIELDS:
            value.clear()
        else:
            yield from _strings(value, key)


def check_graph(program: dict[str, Any], tensor_tables: list[dict[str, Any]]) -> None:
    """Raise `Pt2Refusal` unless the graph only computes on tensors. Its notes and guards are removed in place.

    program: the parsed model.json. tensor_tables: the entries of the weights and of the constants, by dotted path.
    """
    tensor_paths = {path for table in tensor_tables for path in table}
    tensor_entries = [entry for table in tensor_tables for entry in table.values()]
    for field, text in dict.fromkeys(_strings([program, *tensor_entries])):
        if field in _TENSOR_PATH_FIELDS:
            tensor_paths.add(text)
        elif field not in _TEXT_FIELDS:
            check = _STRING_CHECKS.get(field, _check_name)
            check(text)
    _check_tensor_paths(tensor_paths)
