"""`make test-vm`: run each check_*.py in a guest of its own, which has CAN and systemd.

Arguments go to pytest in the guests.
"""

import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.vm import image
from tests.vm.manual import ROOT

FOLDER = ROOT / ".vm"
GUESTS = ("room", "upkeep")
LIMIT_S = 3600
RECORDINGS = {
    "quiet.npy": "--duration 10m",
    # The daemon takes a signal that it has heard before for a loop, so each is played only once.
    **{f"still{number}.log": f"--duration 60s --seed {10 + number}" for number in range(1, 6)},
    "walk.log": "--duration 12s --seed 2 --event walk@3s+3s",
    "walk2.log": "--duration 12s --seed 4 --event walk@3s+3s",
}
KERNEL_OPTIONS = [
    *("console=ttyS0", "quiet", "panic=-1", "mitigations=off", "cryptomgr.notests"),
    *("systemd.wants=checks.service", "systemd.mask=getty.target"),
    "norandmaps",  # so that QEMU translates each library once, not once for each process
    "modprobe.blacklist=xhci_pci",  # until a check plugs the serial adapter in
]
# With -icount the guest's clock counts instructions, a nanosecond each, while it is busy. So it is
# the same small one-core box however slow or loaded the host is.
QEMU = """
    qemu-system-x86_64 -accel tcg -icount shift=0 -cpu Nehalem -m 1G
    -nodefaults -display none -no-reboot
    -kernel ../{image}/vmlinuz -initrd ../{image}/initrd -append '{options}'
    -drive file=../{image}/disk,format=raw,if=virtio,snapshot=on
    -virtfs local,path=.,mount_tag=shared,security_model=none
    -serial file:console.txt -serial stdio
    -object can-bus,id=bus -device kvaser_pci,canbus=bus
    -device qemu-xhci -chardev file,id=line,path=/dev/null -device usb-serial,chardev=line
"""


def gather(folder, wheel):
    """What a guest gets: as much of the repository as installing takes, and simulated signals."""
    shutil.rmtree(folder, ignore_errors=True)
    for part in ("systemd", "config", "docs", "tests/vm"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "dist").mkdir()
    helpers = ("tests/__init__.py", "tests/webhook.py")
    for file in (wheel.relative_to(ROOT), "constraints.txt", *helpers):
        shutil.copy(ROOT / file, folder / file)
    for name, options in RECORDINGS.items():
        simulate = [sys.executable, "-m", "tocsin", "simulate", "room", "--out", name]
        subprocess.run([*simulate, *options.split()], cwd=folder, check=True)


def run_guest(built, files, name):
    """Returns pytest's exit status."""
    folder = FOLDER / name
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(files, folder)
    (folder / "arguments").write_text(shlex.join([f"tests/vm/check_{name}.py", *sys.argv[1:]]))
    qemu = shlex.split(QEMU.format(image=built.name, options=" ".join(KERNEL_OPTIONS)))
    with subprocess.Popen(
        ["timeout", "--foreground", str(LIMIT_S), *qemu],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
    ) as guest:
        for line in guest.stdout:
            print(f"{name}: {line.decode(errors='replace').rstrip()}\n", end="", flush=True)
    if not (folder / "status").exists():
        sys.exit(f"{name} did not finish. Its console:\n{(folder / 'console.txt').read_text()}")
    return int((folder / "status").read_text())


def main():
    (wheel,) = ROOT.glob("dist/tocsin-*.whl")
    FOLDER.mkdir(exist_ok=True)
    with ThreadPoolExecutor() as pool:
        gathering = pool.submit(gather, FOLDER / "files", wheel)
        built = image.cached(FOLDER, wheel)
        gathering.result()
        statuses = set(pool.map(partial(run_guest, built, FOLDER / "files"), GUESTS))
    # -k may leave one of the guests with nothing to run.
    if statuses - {pytest.ExitCode.NO_TESTS_COLLECTED} != {pytest.ExitCode.OK}:
        sys.exit(f"Failed. Each guest's journal.txt and messages.txt are under {FOLDER}.")


if __name__ == "__main__":
    main()
