import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import EQUITY, flags

from heston_rb.base.files import replacing


def test_a_failed_write_loses_nothing(tmp_path):
    target = tmp_path / "kept.txt"
    target.write_text("old")
    with pytest.raises(RuntimeError), replacing(target) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False, **options)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_hidden_file(tmp_path, number):
    (target := tmp_path / "kept.txt").write_text("old")
    code = f"""
import os, signal, sys
from heston_rb.base.files import replacing
signal.signal({number}, signal.SIG_DFL)
with replacing(sys.argv[1]) as scratch:
    scratch.write_text("half")
    os.kill(os.getpid(), {number})
    signal.pause()
"""
    assert python(code, target).returncode == -number
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_programs_own_handlers_stay(tmp_path):
    for handler in (signal.SIG_DFL, lambda *_: None):
        before = signal.signal(signal.SIGTERM, handler)
        with replacing(tmp_path / "new.txt") as scratch:
            scratch.write_text("whole")
        assert signal.signal(signal.SIGTERM, before) == handler


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
@pytest.mark.parametrize("output", ["", "out.csv", "out.xlsx", "out.parquet"])
def test_a_full_disk_gives_one_message(tmp_path, output):
    """A limit on the size of files stands for it."""
    rows = "".join(f"put,100,{80 + row / 50},1,0.03\n" for row in range(2000))
    (tmp_path / "book.csv").write_text(f"type,spot,strike,maturity,rate\n{rows}")
    code = """
import resource, sys
from heston_rb.cli.main import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
main()
"""
    arguments = ["price", "book.csv", *flags(**vars(EQUITY)), *(("-o", output) if output else ())]
    with Path("/dev/full").open("w") as full:
        ended = python(code, *arguments, stdout=full, cwd=tmp_path)
    assert (ended.returncode, len(ended.stderr.splitlines())) == (2, 1), ended.stderr
    assert "cannot write" in ended.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]
