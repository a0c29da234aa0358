#!/usr/bin/env bash
# Run this checkout beside Debian sid's own DOLFINx, PETSc and Open MPI, in a root from debootstrap.
# Needs root. ROOT is the folder of that root, which later runs use again, also for another
# checkout. MIRROR chooses Debian's mirror, and CA_BUNDLE the certificates that pip trusts.
# Arguments, if any, are a command to run there in place of scripts/debian-checks.sh.
set -euo pipefail
cd "$(dirname "$0")/.."

root=${ROOT:-/var/tmp/rbtofe-sid}
bundle=${CA_BUNDLE:-/etc/ssl/certs/ca-certificates.crt}
command -v debootstrap >/dev/null || bash scripts/system-packages.sh debootstrap
command -v ip >/dev/null || bash scripts/system-packages.sh iproute2

# inside online|offline COMMAND... runs it in the root, with the checkout read-only at /rbtofe.
# The mounts and the processes end with the command. Offline, there is only a loopback interface.
inside() {
    local network=()
    [[ $1 == online ]] || network=(--net)
    unshare --mount --pid --fork --kill-child "${network[@]}" bash -ec '
        [[ $1 == online ]] || ip link set lo up
        mount -t proc proc "$0/proc"
        mount --rbind /dev "$0/dev"
        mount -t sysfs -o ro sysfs "$0/sys"
        mount --bind -o ro . "$0/rbtofe"
        exec chroot "$0" env -i -C /rbtofe HOME=/root LANG=C.UTF-8 PIP_CERT=/host-ca.crt \
            PATH=/opt/venv/bin:/usr/sbin:/usr/bin \
            OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
            PRTE_MCA_mapby=:oversubscribe OMPI_MCA_mpi_yield_when_idle=1 "${@:2}"' "$root" "$@"
}

if [[ ! -e $root/bootstrapped ]]; then
    debootstrap --variant=minbase sid "$root" ${MIRROR:+"$MIRROR"}
    mkdir -p "$root/rbtofe"
    touch "$root/bootstrapped"
fi
cp /etc/hosts /etc/resolv.conf "$root/etc/"
cp "$bundle" "$root/host-ca.crt"
# If the host's apt is set up for a mirror that is a snapshot, the root's is too.
apt-config dump Acquire::Check-Valid-Until >"$root/etc/apt/apt.conf.d/90host" || true

if [[ ! -e $root/opt/venv ]]; then
    inside online bash scripts/system-packages.sh python3-dolfinx-real python3-venv python3-dev
    inside online python3 -m venv --system-site-packages /opt/venv
fi
if ! cmp -s pyproject.toml "$root/opt/venv/installed.toml"; then
    inside online pip install --quiet --editable '.[fenicsx]' hypothesis pytest pytest-timeout
    cp pyproject.toml "$root/opt/venv/installed.toml"
fi

(($#)) || set -- bash scripts/debian-checks.sh
inside offline "$@"
