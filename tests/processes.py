"""Scripts in processes of their own, forked from one that has paid for the imports."""

import multiprocessing
import os
import resource
import runpy
import sys
import tempfile
import time
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["unfolded_vamp.cli.jobs", "torch._dynamo"])
_ROOT = Path(__file__).parents[1]


class Script:
    def __init__(self, line, largest_file):
        self.logs = tempfile.TemporaryDirectory()
        self.streams = [Path(self.logs.name, name) for name in ("stdout", "stderr")]
        arguments = (line, Path.cwd(), dict(os.environ), self.streams, largest_file)
        self.process = _CONTEXT.Process(target=_run, args=arguments)
        self.process.start()

    def send_signal(self, number):
        os.kill(self.process.pid, number)

    def printed(self):
        return [path.read_text() for path in self.streams]


def start(script, *arguments, largest_file=None):
    return Script([str(_ROOT / f"{script}.py"), *map(str, arguments)], largest_file)


def run_code(code):
    """In the current folder."""
    Path("example.py").write_text(code)
    return finish(Script(["example.py"], None))[0]


def finish(script, status=0):
    script.process.join(90)
    script.process.kill()
    output, errors = script.printed()
    assert script.process.exitcode == status, errors
    return output, errors


def wait_for(condition, script):
    deadline = time.monotonic() + 120
    while not condition():
        assert script.process.is_alive(), script.printed()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def _run(line, cwd, environment, streams, largest_file):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.argv = line
    runpy.run_path(line[0], run_name="__main__")
