FROM python:3.11.14-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY schemas schemas
COPY providers providers
COPY gateway gateway
# As a variable, the constraints also pin the build backend.
RUN python -m venv /opt/venv && PIP_CONSTRAINT="$PWD/constraints.txt" /opt/venv/bin/pip install --no-cache-dir .

FROM python:3.11.14-slim-bookworm
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /data gateway \
    && install --directory --owner gateway --group gateway --mode 0700 /data
COPY --from=build /opt/venv /opt/venv
ENV PATH="/opt/venv/bin:$PATH" PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
EXPOSE 8080 9464
# Not /readyz: restarting the gateway does not bring back a store that is down.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080, timeout=3); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["rewards-gateway"]
CMD ["serve", "--config", "/etc/rewards-gateway/gateway.toml"]
