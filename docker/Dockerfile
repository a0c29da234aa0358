# From the top of the repository:
#   docker build -f docker/Dockerfile -t rbtofe .
ARG BASE=debian:trixie-slim
FROM ${BASE}

COPY scripts/system-packages.sh /tmp/
RUN bash /tmp/system-packages.sh python3 python3-venv python3-dev ca-certificates \
    && rm -rf /var/lib/apt/lists/* /tmp/system-packages.sh

# The path, in the build, of certificates for pip to trust in place of its own.
ARG PIP_CERT
COPY . /tmp/rbtofe
RUN python3 -m venv /opt/rbtofe \
    && /opt/rbtofe/bin/pip install --no-cache-dir '/tmp/rbtofe[wheels]' \
    && rm -rf /tmp/rbtofe \
    && useradd --create-home rbtofe \
    && install -d -o rbtofe /data

# Compiled forms and kernels go where any user can write, so that --user works too.
ENV PATH=/opt/rbtofe/bin:$PATH XDG_CACHE_HOME=/tmp/cache NUMBA_CACHE_DIR=/tmp/cache/numba
RUN mpirun -n 2 rbtofe compile && chmod -R a+rwX /tmp/cache
USER rbtofe
WORKDIR /data
CMD ["rbtofe", "--help"]
