#!/usr/bin/env bash
# Run this checkout beside Debian sid's own DOLFINx, PETSc and Open MPI, in a root from debootstrap.
# Needs root and debootstrap. ROOT is the folder of that root, which later runs use again. MIRROR
# chooses Debian's mirror, and CA_BUNDLE the certificates that pip trusts. Arguments, if any, are a
# command to run there in place of scripts/debian-checks.sh.
set -euo pipefail
cd "$(dirname "$0")/.."

root=${ROOT:-${TMPDIR:-/tmp}/rbtofe-sid}
bundle=${CA_BUNDLE:-/etc/ssl/certs/ca-certificates.crt}

# Run a command in the root, with the checkout read-only at /rbtofe. The mounts and the processes
# end with the command.
inside() {
    unshare --mount --pid --fork --kill-child bash -ec '
        mount -t proc proc "$0/proc"
        mount --rbind /dev "$0/dev"
        mount --rbind /sys "$0/sys"
        mount --bind -o ro . "$0/rbtofe"
        exec chroot "$0" env -i -C /rbtofe HOME=/root LANG=C.UTF-8 PIP_CERT=/host-ca.crt \
            DEBIAN_FRONTEND=noninteractive PATH=/opt/venv/bin:/usr/sbin:/usr/bin "$@"' "$root" "$@"
}

if [[ ! -e $root/bootstrapped ]]; then
    debootstrap --variant=minbase sid "$root" ${MIRROR:+"$MIRROR"}
    mkdir -p "$root/rbtofe"
    touch "$root/bootstrapped"
fi
cp /etc/hosts /etc/resolv.conf "$root/etc/"
cp "$bundle" "$root/host-ca.crt"
# A host whose mirror is a snapshot accepts its old dates, and so must the root.
{ apt-config dump Acquire::Check-Valid-Until || true; } >"$root/etc/apt/apt.conf.d/90host"

if [[ ! -e $root/opt/venv ]]; then
    inside bash scripts/system-packages.sh python3-dolfinx-real python3-venv python3-dev
    inside python3 -m venv --system-site-packages /opt/venv
fi
if ! cmp -s pyproject.toml "$root/opt/venv/installed.toml"; then
    inside pip install --quiet --editable '.[fenicsx]' hypothesis pytest pytest-timeout
    cp pyproject.toml "$root/opt/venv/installed.toml"
fi

(($#)) || set -- bash scripts/debian-checks.sh
inside "$@"
