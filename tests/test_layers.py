"""Imports point one way, and what lies outside the package uses only its public names."""

import ast
import graphlib
import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxals

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxals"

# A part may import from earlier layers only.
LAYERS = [
    {"_backend"},
    {"_tools"},
    {"_matrices"},
    {"sketches"},
    {"sampling"},
    {"methods"},
    {"_run", "_archive"},
    {"_results"},
    {"_executor"},
    {"_checkpoints"},
    {"_discrepancy", "_solve", "_study", "_sweep", "_tune"},
    {"io", "metrics", "nonlinear", "plot", "problems", "theory"},
    {"catalogue"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]
LEVEL = {part: level for level, layer in enumerate(LAYERS) for part in layer}

FENCED = (
    r"jax\.(_src|core|extend|experimental|interpreters|ffi|custom_batching|custom_derivatives"
    r"|default_backend|__version_info__)\b"
)

# Each of these is a promise: add to the list with care, and never take from it.
PUBLIC = {
    "jaxals": """
        Info Method Solution State Status SweepResult als catalogue configure discrepancy explain io
        lstsq methods metrics nonlinear operator plot problems ps ridge run sampling schedule
        sketches solve sp study sweep theory tune
    """,
    "jaxals.catalogue": """
        ENTRIES Entry OTHERS build find
    """,
    "jaxals.io": """
        describe load load_rhs restore save table write_csv
    """,
    "jaxals.methods": """
        Sketch Update als conjugate from_update nesterov point_saga ps ridge sp sparse
    """,
    "jaxals.metrics": """
        averaged error lyapunov residual
    """,
    "jaxals.nonlinear": """
        equations inequalities inverse polyak subspaces
    """,
    "jaxals.plot": """
        COLORS convergence decorate legend parameter_map steps_to style
    """,
    "jaxals.problems": """
        NAMES Problem bibd chessboard coherent gaussian kernel named noisy phantom planted
        positive_definite spectrum tomography trefethen
    """,
    "jaxals.sampling": """
        Sampler Scores Tick capped convenient cyclic fixed greedy quantile shuffled squared_norm
        uniform weighted
    """,
    "jaxals.sketches": """
        System column_blocks columns coordinate_blocks coordinate_subsets coordinates custom
        extended gaussian gaussian_ls gaussian_pd general hadamard inequalities refinement
        row_blocks row_subsets rows sparse_signs spectral stream
    """,
    "jaxals.theory": """
        Assumptions Bounds Constants Expectations Matrices acceleration assumptions bounds constants
        exact_rate expectations expected_error loss lyapunov matrices objective solution
        steps_needed
    """,
}


def imported(tree, package=""):
    """The full dotted name of everything that a tree imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[0] if node.level else None
            source = ".".join(filter(None, [base, node.module]))
            yield from (f"{source}.{alias.name}" for alias in node.names)


def upward(source, path):
    """The imports of a file, at this path inside the package, that break the layers."""
    own = Path(path).parts[0].removesuffix(".py")
    for name in imported(ast.parse(source), ".".join(["jaxals", *Path(path).parent.parts])):
        top, part, *_ = *name.split("."), "__init__"
        other = top == "jaxals" and part not in (own, "__version__")
        if other and LEVEL.get(part, LEVEL["__init__"]) >= LEVEL[own]:
            yield name


def is_public(name):
    value = jaxals
    for part in name.split(".")[1:]:
        if not inspect.ismodule(value):
            break
        if part not in value.__all__ and not part.startswith("__"):
            return False
        value = getattr(value, part)
    return True


def private(source):
    """What a user's program takes from jaxals that is not public."""
    tree = ast.parse(source)
    names, bound = list(imported(tree)), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            bound |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if rest.replace(".", "").isidentifier():
                names.append(f"{bound.get(first)}.{rest}")
            hidden = node.attr.startswith("_") and not node.attr.endswith("__")
            if hidden and first != "self" and node.attr not in ("_asdict", "_fields", "_replace"):
                yield ast.unparse(node)
    yield from (name for name in names if name.startswith("jaxals.") and not is_public(name))


def code(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        return text
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def test_imports_follow_the_layers():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    assert {path.parts[0].removesuffix(".py") for path in paths} <= set(LEVEL), "give it a layer"
    assert [(path, name) for path in paths for name in upward(code(PACKAGE / path), path)] == []


def leaning(source):
    """What a file takes from JAX that only `_backend` may."""
    tree = ast.parse(source)
    used = (ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute))
    return sorted(name for name in {*imported(tree), *used} if re.match(FENCED, name))


def test_only_the_backend_leans_on_what_jax_may_change():
    outside = [path for path in PACKAGE.rglob("*.py") if "_backend" not in path.parts]
    assert [(path.name, name) for path in outside for name in leaning(code(path))] == []
    assert leaning("from jax.extend import core\njax.default_backend()") == [
        "jax.default_backend",
        "jax.extend.core",
    ]


def import_order(sources):
    """Modules, by name, in an order that follows their imports; a cycle raises `CycleError`."""
    graph = {
        module: {
            name if name in sources else name.rpartition(".")[0]
            for name in imported(ast.parse(source), module.rpartition(".")[0])
        }
        for module, source in sources.items()
    }
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_package_has_an_import_cycle():
    """Imports inside functions and for type checkers count too."""
    paths = [path.relative_to(ROOT) for path in PACKAGE.glob("*/**/*.py")]
    sources = {
        ".".join(path.with_suffix("").parts).removesuffix(".__init__"): code(ROOT / path)
        for path in paths
    }
    assert sources.keys() <= set(import_order(sources))
    with pytest.raises(graphlib.CycleError):
        import_order({"p.a": "def f():\n    from p import b", "p.b": "from .a import f"})


@pytest.mark.parametrize("folder", ["benchmarks", "docs", "notebooks", "paper_figures"])
def test_users_of_the_package_keep_to_public_names(folder):
    paths = [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).glob("*.ipynb")]
    assert paths
    assert [(path.name, name) for path in paths for name in private(code(path))] == []


@pytest.mark.parametrize(
    ("source", "path"),
    [
        ("from jaxals.sampling import uniform", "sketches/_rows.py"),
        ("def f():\n    from .. import theory", "_study/api.py"),
        ("import jaxals._solve.api", "_tune.py"),
        ("from jaxals import run", "methods/_method.py"),
        ("import jaxals", "_tools/checks.py"),
    ],
)
def test_an_upward_import_is_noticed(source, path):
    assert len(list(upward(source, path))) == 1


@pytest.mark.parametrize(
    "source",
    [
        "from jaxals._run import Loop",
        "import jaxals as j\nj.catalogue.difflib",
        "from jaxals import metrics\nmetrics.jnp",
        "system._tables",
    ],
)
def test_a_private_name_is_noticed(source):
    assert len(list(private(source))) == 1


def test_the_public_names_are_these():
    public = [path.stem for path in PACKAGE.iterdir() if path.name[0].isalpha()]
    assert {"jaxals", *(f"jaxals.{name}" for name in public if name != "py")} == set(PUBLIC)
    for name, names in PUBLIC.items():
        module = importlib.import_module(name)
        assert sorted(module.__all__) == names.split()
        assert all(hasattr(module, name) for name in module.__all__)


def test_type_checkers_see_the_objects_that_are_imported_on_first_use():
    sources = imported(ast.parse(code(PACKAGE / "__init__.py")))
    declared = {name.rpartition(".")[2]: name for name in sources if name.startswith("jaxals.")}
    assert sorted(declared) == jaxals.__all__
    assert set(jaxals.__all__) <= set(dir(jaxals))
    for name, source in declared.items():
        assert getattr(jaxals, name) is pkgutil.resolve_name(source)
    with pytest.raises(AttributeError, match="no attribute 'swep'"):
        _ = jaxals.swep


def test_one_import_reaches_every_module_from_any_thread_and_loads_no_heavy_library():
    program = """
import sys, jaxals
from concurrent.futures import ThreadPoolExecutor
assert "jax" not in sys.modules
with ThreadPoolExecutor(len(jaxals.__all__)) as pool:
    list(pool.map(lambda name: getattr(jaxals, name), jaxals.__all__))
import jaxals._cli
print(*sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    loaded = set(output.split())
    assert set(PUBLIC) <= loaded
    assert not loaded & {"matplotlib", "tqdm", "h5py", "optax"}
