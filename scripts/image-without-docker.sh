#!/usr/bin/env bash
# Build docker/Dockerfile with Buildah on a base from debootstrap, and run two demos in it.
# Needs root, debootstrap and buildah. MIRROR chooses Debian's mirror, CA_BUNDLE the certificates
# that pip trusts, and WORK the folder for the image and the results.
set -euo pipefail
cd "$(dirname "$0")/.."

work=${WORK:-$(mktemp -d)}
bundle=${CA_BUNDLE:-/etc/ssl/certs/ca-certificates.crt}
export BUILDAH_ISOLATION=chroot
build() { buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"; }

[[ -d $work/base ]] || debootstrap --variant=minbase trixie "$work/base" ${MIRROR:+"$MIRROR"}
base=$(build from scratch)
build add "$base" "$work/base" /
build commit --rm "$base" debian-trixie-minbase
build bud --file docker/Dockerfile --tag rbtofe --volume "$bundle:/host-ca.crt:ro" \
    --build-arg BASE=debian-trixie-minbase --build-arg PIP_CERT=/host-ca.crt .

install -d -m 777 "$work/data"
container=$(build from rbtofe)
build run --volume "$work/data:/data" "$container" sh -ec '
    test "$(id -u)" != 0
    rbtofe example cantilever && rbtofe run cantilever.toml --force | tail -n 7
    rbtofe example lug && mpirun -n 2 rbtofe run lug.toml --force | tail -n 9
    test -s cantilever-results/design.png && test -s lug-results/design.png'
build rm "$container"
echo "The image ran both demos. Their results are in $work/data."
