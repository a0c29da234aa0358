#!/usr/bin/env bash
# Install the system packages that the wheels need and this machine lacks, or print the command
# that does. Arguments name further Debian packages to install.
set -euo pipefail

libraries=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
apt=("$@") dnf=()

# want FILE DEBIAN-PACKAGES FEDORA-PACKAGES
want() {
    if [[ $libraries != *"$1"* ]]; then
        read -ra more <<<"$2" && apt+=("${more[@]}")
        read -ra more <<<"$3" && dnf+=("${more[@]}")
    fi
}

# FEniCSx compiles its forms as it runs.
if ! cc -E -include math.h - </dev/null >/dev/null 2>&1; then
    apt+=(gcc libc6-dev) dnf+=(gcc)
fi
# Gmsh links against these even when it opens no window.
want libGLU.so.1 libglu1-mesa mesa-libGLU
want libGL.so.1 libgl1 mesa-libGL
want libXrender.so.1 libxrender1 libXrender
want libXcursor.so.1 libxcursor1 libXcursor
want libXft.so.2 libxft2 libXft
want libXinerama.so.1 libxinerama1 libXinerama
want libgomp.so.1 libgomp1 libgomp
required=${#apt[@]}
# Only the picture needs these.
want libEGL.so.1 libegl1 libglvnd-egl
want libEGL_mesa.so.0 "libegl-mesa0 libgl1-mesa-dri" "mesa-libEGL mesa-dri-drivers"

((${#apt[@]})) || exit 0
if command -v apt-get >/dev/null; then
    install="apt-get update && apt-get install -y --no-install-recommends ${apt[*]}"
elif command -v dnf >/dev/null && ((${#dnf[@]})); then
    install="dnf install -y ${dnf[*]}"
else
    echo "Install your system's equivalents of these Debian packages: ${apt[*]}" >&2
    exit $((required > 0))
fi

echo "Missing system packages: ${apt[*]}"
if ((EUID == 0)); then
    DEBIAN_FRONTEND=noninteractive sh -c "$install" && exit 0
elif sudo -n true 2>/dev/null; then
    sudo DEBIAN_FRONTEND=noninteractive sh -c "$install" && exit 0
fi
((required)) || echo "Without them rbtofe runs, but draws no picture." >&2
printf "To install them, run:\n\n    sudo sh -c '%s'\n\n" "$install" >&2
exit $((required > 0))
