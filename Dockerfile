FROM python:3.12-slim AS build
# `--build-arg EXTRAS=` leaves out Dask, and OPC UA with its library under the LGPL.
ARG EXTRAS=[dask,opcua]
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY engine engine
COPY migrations migrations
COPY service service
RUN python -m venv /opt/stagewise \
    && /opt/stagewise/bin/pip install --no-cache-dir --no-compile -c constraints.txt ".${EXTRAS}"

# These parts never run. Polars prefers its other build, which needs no AVX2. The console takes
# nothing from Plotly but its script.
RUN /opt/stagewise/bin/pip uninstall --yes polars-runtime-32 pip \
    && cd /opt/stagewise/lib/python3*/site-packages \
    && find plotly -type f ! -name plotly.min.js -delete \
    && find plotly -type d -empty -delete \
    && rm -r _plotly_utils /opt/stagewise/share/jupyter /opt/stagewise/bin/plotly_get_chrome \
    && find . -type d \( -name test -o -name tests \) -prune -exec rm -r {} +

# Nothing can cache bytecode at run time, so compile all but some large parts that we never import.
# It is checked by hash, because copying a layer can change the files' times.
RUN python -m compileall -f -q -j 0 --invalidation-mode checked-hash \
    -x '/(dask/(array|dataframe)|standard_address_space)/' /opt/stagewise/lib

FROM python:3.12-slim
# LightGBM needs OpenMP.
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* /var/cache/debconf/*-old
# The base has no bytecode for the standard library, so each process would compile it again.
RUN useradd --uid 10001 --create-home stagewise && install -d -o stagewise /data \
    && python -m compileall -f -q -j 0 --invalidation-mode checked-hash \
        -x '/(site-packages|tests?|idlelib|tkinter|turtledemo|lib2to3)/' \
        "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
COPY --from=build /opt/stagewise /opt/stagewise
ENV PATH=/opt/stagewise/bin:$PATH STAGEWISE_HOST=0.0.0.0 STAGEWISE_DATA_DIR=/data
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["stagewise", "health"]
CMD ["stagewise", "serve"]
