FROM python:3.12-slim AS build
# `--build-arg EXTRAS=` leaves out Dask, and OPC UA with its library under the LGPL.
ARG EXTRAS=[dask,opcua]
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY engine engine
COPY migrations migrations
COPY service service
RUN python -m venv /opt/stagewise \
    && /opt/stagewise/bin/pip install --no-cache-dir -c constraints.txt ".${EXTRAS}"

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home stagewise && install -d -o stagewise /data
COPY --from=build /opt/stagewise /opt/stagewise
ENV PATH=/opt/stagewise/bin:$PATH STAGEWISE_HOST=0.0.0.0 STAGEWISE_DATA_DIR=/data
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["stagewise", "health"]
CMD ["stagewise", "serve"]
