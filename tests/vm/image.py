"""The guest's kernel and disk: the host's Debian release, from the host's apt and pip settings."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.vm import manual
from tests.vm.guest import UDP_FIBRE
from tests.vm.manual import ROOT

NEEDED, PREPARE = manual.preparation()
PACKAGES = [
    *("systemd", "systemd-sysv", "udev", "dbus", "kmod", "passwd", "libstdc++6", "busybox-static"),
    *("can-utils", "mosquitto-clients", *NEEDED),
]
BOOT_MODULES = ["virtio_pci", "virtio_blk", "crc32c_generic", "ext4"]
MODULES = [
    *("vcan", "can_raw", "kvaser_pci", "sch_tbf", "xhci_pci", "ftdi_sio", "cdc_acm"),
    *("9p", "9pnet_virtio", "autofs4", "binfmt_misc"),
]
INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module; done
/busybox mount -t devtmpfs dev /dev
/busybox mount -t ext4 /dev/vda /root
exec /busybox switch_root /root /sbin/init
"""
UNIT = """[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=oneshot
ExecStart=mount -t 9p -o trans=virtio,msize=512000 shared /mnt
ExecStart=sh /mnt/tests/vm/guest.sh
StandardOutput=tty
TTYPath=/dev/ttyS1
"""
# Emulated, compiling `aca` would take many minutes. So that is done here, for any x86-64.
ANY_PROCESSOR = "NUMBA_CPU_NAME=generic"


def cached(folder, wheel):
    """The folder of `vmlinuz`, `initrd` and `disk`, rebuilt if what they are made from changed."""
    inputs = [Path(__file__), ROOT / "constraints.txt", ROOT / "pyproject.toml"]
    inputs += sorted(ROOT.glob("detectors/tocsin_detectors/methods/aca/*.py"))
    recipe = repr([PACKAGES, PREPARE, UDP_FIBRE, *(path.read_text() for path in inputs)])
    image = folder / f"image-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if not image.exists():
        if os.geteuid() != 0:
            sys.exit("Building the guest's image takes root.")
        print("Building the guest's image.", flush=True)
        for stale in folder.glob("image-*"):
            shutil.rmtree(stale)
        with tempfile.TemporaryDirectory(dir=folder) as work:
            _build(Path(work), wheel).rename(image)
    return image


def _build(work, wheel):
    root, kernel, wheels, image = (work / name for name in ("root", "kernel", "wheels", "image"))
    with ThreadPoolExecutor() as pool:
        jobs = [
            pool.submit(_bootstrap, root),
            pool.submit(_unpack_kernel, kernel),
            pool.submit(_fetch_wheels, wheels, wheel),
        ]
    _, version, _ = (job.result() for job in jobs)
    _install_libraries(root, wheels)
    for module in _with_dependencies(kernel, version, MODULES):
        copy = root / "usr/lib" / module.relative_to(kernel / "lib")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(module, copy)
    _run("depmod", "-b", root, version)
    (root / "etc/systemd/system/checks.service").write_text(UNIT)
    (root / "etc/hostname").write_text("guest\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost guest\n")
    (root / "etc/resolv.conf").write_text("")
    image.mkdir()
    shutil.copy(kernel / f"boot/vmlinuz-{version}", image / "vmlinuz")
    boot_modules = _with_dependencies(kernel, version, BOOT_MODULES)
    _write_initrd(image / "initrd", work / "initrd", root / "bin/busybox", boot_modules)
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, image / "disk", "2G")
    return image


def _bootstrap(root):
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    line = "deb $(REPO_URI) $(RELEASE) $(COMPONENT)"
    sources = _run(
        "apt-get", "indextargets", "--format", line, "Origin: Debian", "Identifier: Packages"
    )
    if not sources:
        sys.exit("apt knows no Debian source; run apt-get update.")
    settings = [
        setting
        for setting in _run("apt-config", "dump", "Acquire").splitlines()
        if re.match(r"Acquire::(https?::|Check-|Retries)", setting, re.IGNORECASE)
    ]
    _run(
        *("mmdebstrap", "--variant=essential", f"--include={','.join(PACKAGES)}"),
        *(f"--aptopt={setting}" for setting in settings),
        *("--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/locale/*"),
        *(suite, root, *sorted(set(sources.splitlines()))),
    )


def _unpack_kernel(folder):
    """Only unpacked, since installing it would build an initrd for all hardware."""
    depends = _run("apt-cache", "depends", "linux-image-amd64")
    package, version = re.search(r"Depends: (linux-image-(\S+))", depends).groups()
    folder.mkdir()
    _run("apt-get", "download", package, cwd=folder)
    _run("dpkg-deb", "--extract", *folder.glob("*.deb"), folder)
    if not (folder / "lib").exists():
        (folder / "lib").symlink_to("usr/lib")
    _run("depmod", "-b", folder, version)
    return version


def _fetch_wheels(folder, wheel):
    """For the system's Python, which is the guest's too."""
    _run(
        *(sys.executable, "-m", "pip", "--python", "/usr/bin/python3", "wheel"),
        *("-c", ROOT / "constraints.txt", "--wheel-dir", folder, wheel, "apprise", "pytest"),
    )


def _install_libraries(root, wheels):
    """Tocsin's dependencies, but not Tocsin. Emulated, unpacking them would take many minutes."""
    wheels = wheels.rename(root / "wheels")
    inside = ("env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "chroot", root)
    pip = (*inside, "/opt/tocsin/bin/pip")
    install = (*pip, "install", "--no-index", "--find-links=/wheels")
    _run(*inside, "sh", "-ec", PREPARE)
    _run(*install, "--target=/opt/pytest", "pytest")
    _run(*install, "tocsin", "apprise")
    _compile_aca(root, inside)
    _run(*pip, "uninstall", "-y", "tocsin")
    shutil.rmtree(wheels)


def _compile_aca(root, inside):
    """Into /opt/kernels. The sources' kernels are left for the guest to compile."""
    (root / "opt/kernels.toml").write_text('site = "kernels"' + UDP_FIBRE)
    settings = ("env", ANY_PROCESSOR, "NUMBA_CACHE_DIR=/opt/kernels")
    _run(*inside, *settings, "/opt/tocsin/bin/tocsin", "compile", "-c", "/opt/kernels.toml")
    for folder in (root / "opt/kernels").iterdir():
        if not folder.name.startswith("aca_"):
            shutil.rmtree(folder)
    (drop_ins := root / "etc/systemd/system/service.d").mkdir()
    (drop_ins / "processor.conf").write_text(f"[Service]\nEnvironment={ANY_PROCESSOR}\n")


def _with_dependencies(kernel, version, names):
    """Module files, in the order in which to load them."""
    plan = _run("modprobe", "-d", kernel, "-S", version, "--show-depends", "--all", *names)
    return [Path(path) for path in dict.fromkeys(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))]


def _write_initrd(path, folder, busybox, modules):
    for name in ("dev", "root"):
        (folder / name).mkdir(parents=True)
    for file in (busybox, *modules):
        shutil.copy(file, folder)
    (folder / "init").write_text(INIT.format(modules=" ".join(each.name for each in modules)))
    (folder / "init").chmod(0o755)
    names = "\n".join(each.name for each in folder.iterdir())
    _run("cpio", "--create", "--format=newc", "-O", path, cwd=folder, input=names)


def _run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
