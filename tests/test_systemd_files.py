"""What can be checked of the shipped units without booting. `make test-vm` runs them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT
from tocsin.site.load import load_site
from tocsin_drivers.fibre.udp_link import MOST_BUFFER

FOLDER = ROOT / "systemd"
SERVICE = FOLDER / "tocsin.service"


def analyze(*arguments):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def setting(path, key):
    (value,) = re.findall(rf"^{re.escape(key)} ?= ?(.*)$", path.read_text(), re.MULTILINE)
    return value


def test_the_exposure_is_at_most_two():
    report = analyze("security", "--offline=true", SERVICE).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


@pytest.mark.parametrize("name", ["tocsin", "tocsin-compile", "tocsin-can@", "tocsin-vcan@"])
def test_systemd_finds_no_fault_in_the_unit(name, tmp_path):
    # verify wants the program to exist, and here it is not under /opt.
    text = (FOLDER / f"{name}.service").read_text()
    unit = tmp_path / f"{name}.service"
    unit.write_text(text.replace("/opt/tocsin/bin", str(Path(sys.executable).parent)))
    # A misspelt key is only a warning, and so may be something in the host's own units.
    assert "tocsin" not in analyze("verify", unit).stderr


def test_the_site_file_keeps_its_state_where_the_service_can_write():
    site = load_site(FOLDER / "tocsin.toml")
    assert site.state_dir == Path("/var/lib", setting(SERVICE, "StateDirectory"))


def test_the_sysctl_allows_the_buffer_that_the_udp_reader_asks_for():
    assert int(setting(FOLDER / "tocsin.sysctl", "net.core.rmem_max")) >= MOST_BUFFER


def test_kernels_are_compiled_where_the_service_looks_for_them():
    compiling = FOLDER / "tocsin-compile.service"
    for key in ("User", "Group", "CacheDirectory", "Environment=NUMBA_CACHE_DIR"):
        assert setting(compiling, key) == setting(SERVICE, key)
    assert setting(compiling, "ExecStart") == setting(SERVICE, "ExecStart").replace(
        "run", "compile"
    )
