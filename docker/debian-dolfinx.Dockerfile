# A base that has Debian's own DOLFINx, with Open MPI.
ARG BASE=debian:sid-slim
FROM ${BASE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-dolfinx python3-slepc4py openmpi-bin \
    && rm -rf /var/lib/apt/lists/*
