"""`make test-install`: the wheel, and a git URL, each in a clean environment outside the checkout.

It needs the package index, so `make test` leaves it out. The git URL gives what is committed.
"""

import re
import shutil
import subprocess
import sys
import urllib.request

import pytest

from tests.support import ROOT, lines, starts

pytestmark = pytest.mark.timeout(1200)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_clean_install(tmp_path, monkeypatch, origin):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    (wheel,) = ROOT.glob("dist/tocsin-*.whl")
    # The wheel goes without extras, so that a dependency which only an extra brings is missed.
    wanted = str(wheel) if origin == "wheel" else f"tocsin[demo] @ git+file://localhost{ROOT}"
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    subprocess.run(
        ["env/bin/pip", "install", "-q", "-c", ROOT / "constraints.txt", wanted], check=True
    )

    def tocsin(command):
        result = subprocess.run(
            ["env/bin/tocsin", *command.split()], capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    command = ["env/bin/tocsin", "demo", "--duration", "15s"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        url = next(
            found[1] for line in demo.stderr if (found := re.search(r"browser: (\S+)", line))
        )
        fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        for each in (ROOT / "daemon/tocsin/console/static").iterdir():
            assert fetch(f"{url}static/{each.name}").read()
        out, _ = demo.communicate()
    assert demo.returncode == 0
    assert {event["detector"] for event in starts(lines(out))} == {"room", "fence"}

    tocsin("init")
    tocsin("simulate room --out quiet.log --duration 3m")
    tocsin("simulate room --out walk.log --seed 1 --event walk@20s")
    tocsin("calibrate quiet.log")
    assert len(starts(lines(tocsin("replay walk.log --report walk.html")))) == 1
    tocsin("simulate plant --out plant.csv --duration 20m")
    shutil.copy(ROOT / "config/plant.toml", tmp_path)
    assert "`train` extra" in tocsin("calibrate -c plant.toml plant.csv")
