"""The project as it is shipped: its wheel, its docs and its layout."""

import ast
import graphlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
import yaml

import unfolded_vamp
from tests.helpers import QUICK, ROOT, TINY, command, decibels, flat, python, rows
from tests.processes import run_code

pytestmark = pytest.mark.as_user

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    {"core"},
    {"migrations"},
    {"linalg"},
    {"operators", "priors", "likelihoods"},
    {"network"},
    {"files", "storage"},
    {"recovery"},
    {"experiments"},
    {"training"},
    {"imaging", "mimo"},
    {"cli"},
]
RUN_EACH_NETWORK = """
import torch, unfolded_vamp as uv
from unfolded_vamp.storage.checkpoint import PRETRAINED

torch.manual_seed(0)
sparse = torch.randn(129, 258) / 129**0.5, torch.eye(258)[:8].sum(0), 0.01
ramp = uv.BlockMatrix(torch.randn(64, 256) / 16, (32, 32)), torch.linspace(0, 1, 1024), 1e-6
symbols = torch.randn(32, 16, dtype=torch.cfloat), torch.tensor(uv.Discrete.qam(16).values), 0.01
for name in PRETRAINED:
    A, x, noise_var = {"images": ramp, "mimo": symbols, "detector": symbols}.get(name, sparse)
    assert (uv.load_pretrained(name)(A, A @ x, noise_var).mean - x).norm() < 0.1 * x.norm(), name
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def test_the_wheel_works_from_any_folder(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    python(
        "from unfolded_vamp.cli import launch, main\n"
        "assert 'site' in launch.CONF.parts\n"
        f"main.main(['train', *{TINY}, 'output_dir=run'])\n"
        "main.main(['evaluate', 'problems=2', 'evaluation.individual_problems=0', "
        "'output_dir=shipped'])\n" + RUN_EACH_NETWORK,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_DISABLE_JIT": "1"},
    )
    assert rows(tmp_path / "run")["learned"]["layers"] == 3
    assert rows(tmp_path / "shipped")["learned"]["layers"] == 20


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    """Its Python in order, and then its recover commands, on the files which that wrote."""
    monkeypatch.chdir(tmp_path)
    scripts = blocks(page, "python")
    if page.name == "training.md":  # each stands alone
        assert len(scripts) == 4 and all(script.count("\n") < 30 for script in scripts)
        scripts = [f"import torch; torch.manual_seed(0); exec({each!r}, {{}})" for each in scripts]
    strict = "import warnings; warnings.simplefilter('error', RuntimeWarning)"
    run_code("\n".join([strict, *scripts]))
    for line in "".join(blocks(page, "sh")).splitlines():
        if (
            page.name in ("own-data.md", "images.md", "instruments.md")
            and " recover " in line
            and "outputs/" not in line
        ):
            command(*shlex.split(line, comments=True)[1:])


def test_the_first_example_prints_what_the_readme_shows(capsys):
    exec(blocks(ROOT / "README.md", "python")[0], {})
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


def test_the_commands_in_the_docs_have_known_keys(capsys):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    found = [
        re.match(r"(?:python|unfolded-vamp) (train|evaluate)(?:\.py)?(.*)", line) for line in lines
    ]
    for name, arguments in (match.groups() for match in found if match and " -m " not in match[0]):
        command(name, *shlex.split(arguments, comments=True), "--cfg", "job")
    assert capsys.readouterr().out.count("output_dir:") > 20


def test_the_config_keys_the_help_and_the_manual_are_in_step():
    def group(name):
        return yaml.safe_load((ROOT / f"conf/{name}.yaml").read_text())

    top = group("common") | group("train")
    keys = {
        "Top level": {key for key, value in top.items() if not isinstance(value, dict | list)},
        "`data`": set(group("data/reference")),
        "`data=images`": set(group("data/images")),
        "`data=mimo`": set(group("data/mimo")),
        "`model`": set(group("model/paper")),
        "`range`": set(top["range"]),
        "`training`": set(top["training"]),
        "`evaluation`": set(top["evaluation"]),
    }
    table = re.findall(r"^\| (.*) \| (`.*) \|$", (ROOT / "docs/configuration.md").read_text(), re.M)
    assert {name: set(re.findall(r"`(\w+)`", listed)) for name, listed in table} == keys

    known = {f"{re.findall(r'[a-z]+', name)[0]}.{key}" for name in keys for key in keys[name]}
    help_text = group("hydra/help/train")["template"]
    assert len(re.findall(r"^  [\w.]+  +\w", help_text, re.M)) > 20
    for text in (help_text, *(page.read_text() for page in PAGES)):
        named = re.findall(
            r"(?<![\w/.])((?:data|range|model|training|evaluation)\.\w+)(?=[=` ])", text
        )
        assert {key for key in named if not key.endswith("_")} <= known | {
            "data.pilots",
            "range.csv",
        }


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_public_names_are_documented():
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in unfolded_vamp.__all__ if f"`{name}" not in manual] == []


def imports_of_each_file():
    """Also those inside functions, and those for type checkers."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("unfolded_vamp/**/*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                files = [f"{node.module}.{each.name}" for each in node.names]
                graph[name] |= {file if file in paths else node.module for file in files}
    return {name: imported & paths.keys() for name, imported in graph.items()}


def test_imports_point_one_way_between_folders_and_between_files():
    graph = imports_of_each_file()
    graphlib.TopologicalSorter(graph).prepare()  # which raises with the files of a circle
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    folders = {name: set() for name in level}
    for name, imported in graph.items():
        for other in imported - {"unfolded_vamp"} if name.count(".") else ():
            source, target = name.split(".")[1], other.split(".")[1]
            assert level[target] <= level[source], (name, other)
            folders[source] |= {target} - {source}
    graphlib.TopologicalSorter(folders).prepare()


def test_no_private_name_of_pytorch_is_used():
    private = {name for name in dir(torch.nn.Module()) if re.fullmatch(r"_[a-z_]*[a-z]", name)}
    pattern = rf"torch[\w.]*(\.| import )_[a-zA-Z]|_dynamo_marked|\.({'|'.join(private)})\b"
    for path in ROOT.glob("unfolded_vamp/**/*.py"):
        assert not re.search(pattern, path.read_text()), path


def test_the_core_works_without_the_applications(tmp_path):
    left_out = shutil.ignore_patterns("imaging", "mimo", "__pycache__")
    shutil.copytree(ROOT / "unfolded_vamp", tmp_path / "unfolded_vamp", ignore=left_out)
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    A, y, x = (part.numpy() for part in flat(N=40, M=20, s=2)[:3])
    np.savez(tmp_path / "problem.npz", A=A, y=y, x=x)
    python(
        "import os, unfolded_vamp; from unfolded_vamp.cli.main import main\n"
        "assert unfolded_vamp.__file__.startswith(os.getcwd())\n"
        f"main(['train', *{TINY}, 'evaluation.recover_problems=2', 'output_dir=run'])\n"
        f"main(['evaluate', 'ckpt=run/checkpoints/best.ckpt', *{QUICK}, 'output_dir=scored'])\n"
        "main(['recover', 'problem.npz', '-o', 'x.npy'])\n"
        "main(['recover', 'problem.npz', '--model', 'adaptive', '-o', 'by_model.npy'])",
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},  # or the copy would compile its own kernels
    )
    assert rows(tmp_path / "scored")["learned"]["layers"] == 3
    assert max(decibels(np.load(tmp_path / name), x) for name in ("x.npy", "by_model.npy")) < -20


def test_the_version(capsys):
    with pytest.raises(SystemExit) as stop:
        command("--version")
    assert stop.value.code == 0
    assert capsys.readouterr().out == f"unfolded-vamp {unfolded_vamp.__version__}\n"


@pytest.mark.parametrize("kind", [ValueError, TypeError])
@pytest.mark.parametrize("place", ["recover_command.recover", "files.text.sheet_of"])
def test_a_bug_of_ours_shows_its_traceback(monkeypatch, tmp_path, kind, place):
    def bug(*_, **__):
        raise kind("a bug.")

    (tmp_path / "A.csv").write_text("1.5,2.0\n3.5,5.0\n7.5,11.0\n")
    (tmp_path / "y.csv").write_text("1\n3\n7\n")
    monkeypatch.setattr(f"unfolded_vamp.{'' if 'files' in place else 'cli.'}{place}", bug)
    with pytest.raises(kind, match="a bug") as caught:
        command("recover", tmp_path / "A.csv", tmp_path / "y.csv")
    assert not isinstance(caught.value, unfolded_vamp.InputError)
