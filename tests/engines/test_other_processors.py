"""The vector code that we write ourselves, compiled for processors other than this one."""

import ctypes
import re

import llvmlite.binding as llvm
import numpy as np
import pytest
from llvmlite import ir
from scipy import special

from bayesdemog.compiler import simd_functions
from bayesdemog.compiler.simd import FLOATS, WIDTH, Vector

_rng = np.random.default_rng(1)
POSITIVE = np.concatenate([np.exp(_rng.uniform(-690, 690, 400)), _rng.uniform(0, 20, 400)])
FORMULAS = {
    "_exp": (np.exp, _rng.uniform(-700, 700, 800), 0),
    "_log": (np.log, POSITIVE, 0),
    "_log_gamma": (special.gammaln, POSITIVE, 2e-14),
    "_digamma": (special.digamma, POSITIVE, 2e-14),
    "_sine": (np.sin, _rng.uniform(-np.pi / 2, np.pi / 2, 800), 0),
}


def compiled(name, triple):
    """A module whose function `apply` changes eight numbers in place, and the plainest processor of that kind."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [FLOATS.as_pointer()]), "apply")
    builder, (place,) = ir.IRBuilder(function.append_basic_block()), function.args
    builder.store(getattr(simd_functions, name)(Vector(builder, builder.load(place, align=8))).value, place, align=8)
    builder.ret_void()
    module.triple = triple
    return llvm.parse_assembly(str(module)), llvm.Target.from_triple(triple).create_target_machine(jit=True)


@pytest.mark.parametrize("name", FORMULAS)
def test_on_apple_silicon_a_series_is_vector_code_that_calls_nothing(name):
    module, machine = compiled(name, "arm64-apple-darwin")
    instructions = set(re.findall(r"^\t([a-z][\w.]*)", machine.emit_assembly(module), re.MULTILINE))
    assert "fmla.2d" in instructions and not instructions & {"bl", "blr", "fmul", "fmadd", "fdiv"}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_series_is_as_accurate_without_this_processors_extensions(name):
    """On x86 that leaves two numbers at a time, and no fused multiplication."""
    exact, values, absolute = FORMULAS[name]
    found = values.copy()
    with llvm.create_mcjit_compiler(*compiled(name, llvm.get_process_triple())) as engine:
        engine.finalize_object()
        apply = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("apply"))
        for row in found.reshape(-1, WIDTH):
            apply(row.ctypes.data)
    np.testing.assert_allclose(found, exact(values), rtol=2e-15, atol=absolute)
