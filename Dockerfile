FROM python:3.11-slim-trixie

RUN apt-get update && apt-get install --yes --no-install-recommends valkey-server && rm -r /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY vopkit /src/vopkit
RUN pip install --no-cache-dir -c /src/constraints.txt /src && rm -r /src

ENV VOPKIT_MODEL_DIR=/opt/vopkit/model
RUN HF_HOME=/tmp/hub vopkit fetch-model && rm -r /tmp/hub

RUN useradd --create-home --uid 1000 vopkit && install -d -o vopkit -g vopkit /data /opt/vopkit/kernels
USER 1000
WORKDIR /data

# The installed package is read-only to this user, and another kind of CPU has to compile the kernels again.
ENV VOPKIT_DATA_DIR=/data NUMBA_CACHE_DIR=/opt/vopkit/kernels
RUN python -m vopkit.pipeline.warm_up
VOLUME /data
EXPOSE 8000

ENTRYPOINT ["vopkit"]
CMD ["serve", "--host", "0.0.0.0"]
