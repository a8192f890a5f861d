# What the guest runs once it has booted. /mnt is its folder under the host's .vm.
cp -r /mnt /root/tocsin
cd /root/tocsin || exit
eval "set -- $(cat arguments)"

# There is no network, and the image has the wheel's dependencies already.
export PIP_NO_INDEX=1 PIP_DISABLE_PIP_VERSION_CHECK=1
export TOCSIN_GUEST=1 LANG=C.UTF-8 COLUMNS=110

python3 -c 'import sys; sys.path.append("/opt/pytest"); import pytest; sys.exit(pytest.main())' \
  -v --tb=short --color=no "$@"
echo $? >/mnt/status
journalctl -o short-monotonic >/mnt/journal.txt
[ ! -e /run/messages.txt ] || cp /run/messages.txt /mnt
