# Two images: `docker build --target cpu .` (the default) and `docker build --target cuda .`
FROM python:3.13-slim-trixie AS base
ENV PATH=/opt/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONUNBUFFERED=1
# Anyone may write the cache, so that `docker run --user` keeps it too.
ENV XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib
RUN useradd --create-home --uid 1000 admblp \
    && install -d -m 1777 /cache \
    && install -d -o admblp -g admblp /data
WORKDIR /data
ENTRYPOINT ["admblp"]
CMD ["--help"]

FROM base AS install-cpu
COPY pyproject.toml README.md /src/
COPY admblp /src/admblp
RUN python -m venv /opt/venv && pip install --no-cache-dir /src

# JAX's wheels bring the CUDA libraries; the host supplies only the driver.
FROM install-cpu AS install-cuda
# `--build-arg CUDA=12` is for cards and drivers that CUDA 13 leaves out, such as the V100 and P100.
ARG CUDA=13
RUN version="$(python -c 'import jax; print(jax.__version__)')" \
    && pip install --no-cache-dir "jax[cuda${CUDA}]==${version}"

FROM base AS cuda
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
# A container that was started without a GPU stops with an error, instead of running on the CPU.
ENV ADMBLP_DEVICE=gpu
COPY --from=install-cuda /opt/venv /opt/venv
USER 1000:1000

FROM base AS cpu
COPY --from=install-cpu /opt/venv /opt/venv
USER 1000:1000
